# After the HIPAA Safe Harbor list, 45 CFR 164.514(b)(2), from the first {{ rows }} rows.
# It covers ages, dates, ZIP codes and the identifiers that it recognised. It does not make a
# release comply: review every column. The list allows no code derived from an identifier and no
# moved date, so add neither. The list asks for no k; this is on top of it.
{% include "roles.yaml" %}
{% if ages or dates or postcodes %}
recode:
{% for column in ages %}
  {{ column.quoted }}: {top: 90}
{% endfor %}
{% for column in dates %}
{% if column.kind == "birth" %}
  {{ column.quoted }}: {period: year, bottom: {{ year - 89 }} }  # an earlier year may show an age over 89; raise it each year
{% else %}
  {{ column.quoted }}: {period: year}
{% endif %}
{% endfor %}
{% for column in postcodes %}
  {{ column.quoted }}: {prefix: 3, digits: 5}
{% endfor %}
{% endif %}
{% if postcodes %}
population:  # supply zip3.csv from the Census: a column of ZIP codes or prefixes, and `people`
{% for column in postcodes %}
  - {table: zip3.csv, qi: [{{ column.quoted }}], count: people, k: 20001}
{% endfor %}
{% endif %}
