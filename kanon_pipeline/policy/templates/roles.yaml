{% if stands_alone %}
k: {{ k }}
{% if max_risk %}
max_risk: {{ "{:.15f}".format(max_risk).rstrip("0") }}
{% endif %}
{% if totals %}
totals: true
{% endif %}
{% if counts_information %}
objective: information  # spare rare values
{% endif %}
{% endif %}
{% for role in ("qi", "keep", "drop") %}
{{ role }}:
{% for column in columns if column.role == role %}
  - {{ column.quoted }}  # {{ column.note }}
{% endfor %}
{% endfor %}
{% if outcome %}
outcome: {{ outcome.quoted }}  # each run measures how its regression moves
{% endif %}
{% if entity %}
entity: {{ entity.quoted }}  # never released
known_rows: {{ known_rows }}  # of a person's rows, that the reader knows
{% endif %}
{% set weighed = columns | selectattr("role", "eq", "qi") | list %}
{% if weight > 1 and weighed and template != "safe-harbor" %}
weights:  # or the people's own columns would be blanked to spare the many rows below
{% for column in weighed %}
  {{ column.quoted }}: {{ weight }}
{% endfor %}
{% endif %}
{% if shown %}
never_suppress: [{{ shown | map(attribute="quoted") | join(", ") }}]  # a trial lost most of each without this
{% endif %}
{% if marked %}
missing:  # read as null
{% for column in marked %}
  {{ column.quoted }}: {{ column.found.markers | tojson }}
{% endfor %}
{% endif %}
{% if undated %}
date_format:  # a guess: check whether the day or the month comes first
{% for column in undated %}
  {{ column.quoted }}: "{{ column.found.date_format }}"
{% endfor %}
{% endif %}
{% for column in undated if "%y" in column.found.date_format %}
{% if loop.first %}
first_year:  # years of two digits are taken to lie in the last hundred
{% endif %}
  {{ column.quoted }}: {{ year - 99 }}
{% endfor %}
{% if links or linked_county is defined %}
links:  # the first gives the others away, so it is hidden wherever they are
{% for child, parents in links %}
  {{ child.quoted }}: [{{ parents | map(attribute="quoted") | join(", ") }}]
{% endfor %}
{% if linked_county is defined %}
  {{ county.quoted }}: {{ state.quoted }}
{% endif %}
{% endif %}
