k: {{ k }}
known_rows: {{ promise }}
tables:
{% for name, options in tables.items() %}
  {{ name | in_quotes }}:
{{ options }}{% endfor %}
