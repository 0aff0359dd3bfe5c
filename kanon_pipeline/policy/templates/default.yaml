{% include "roles.yaml" %}
{% set dates = dates | reject("in", ranges) | list %}
{% if ranges %}
ranges:  # each class shows its least and its greatest value, in place of a blank
{% for column in ranges %}
  - {{ column.quoted }}
{% endfor %}
{% endif %}
{% if ages or dates or recoded %}
recode:  # applied to every row
{% for column in recoded %}
  {{ column.quoted }}: {{ column.recoding }}
{% endfor %}
{% for column in ages %}
  {{ column.quoted }}: {top: 90}
{% endfor %}
{% for column in dates %}
  {{ column.quoted }}: {period: month}
{% endfor %}
{% endif %}
{% set ages = ages | reject("in", ranges) | list %}
{% if (ages + dates + postcodes) | selectattr("role", "eq", "qi") | list %}
bins:  # tried before a blank, in the rows that need it
{% for column in ages if column.role == "qi" %}
  {{ column.quoted }}: [5, 10, 20]
{% endfor %}
{% for column in dates if column.role == "qi" %}
  {{ column.quoted }}: [quarter, year, decade]
{% endfor %}
{% for column in postcodes if column.role == "qi" %}
  {{ column.quoted }}: [{prefix: {{ column.found.length - 1 }} }, {prefix: {{ column.found.length - 2 }} }]
{% endfor %}
{% endif %}
