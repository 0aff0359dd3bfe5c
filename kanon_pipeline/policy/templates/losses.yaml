{% if mostly_lost %}
#   These columns will be mostly lost. Fewer QIs would spare them:
{% for name, share in mostly_lost.items() %}
#     {{ name | in_quotes }}: {{ "{:.0%}".format(share) }}
{% endfor %}
{% else %}
#   No column will be mostly lost.
{% endif %}
{% if first_loss %}
#   With every column as it is, it lost {{ "{:.0%}".format(first_loss) }}. It loses {{ "{:.0%}".format(trial.loss) }} of what is left, once these are
{% if coarsened %}
#     made coarser: {{ coarsened | map("in_quotes") | join(", ") }}
{% endif %}
{% if dropped %}
#     dropped: {{ dropped | map("in_quotes") | join(", ") }}
{% endif %}
{% endif %}
