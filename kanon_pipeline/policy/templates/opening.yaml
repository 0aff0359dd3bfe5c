{% macro names(columns) %}{{ columns[:12] | map(attribute="quoted") | join(", ") }}{% if columns[12:] %} and {{ columns[12:] | length }} more{% endif %}{% endmacro %}
# A draft from the first {{ rows }} rows. Review every column before you use it.
#
# What it will cost
{% if trial.failure %}
#   As it stands, a run would stop: {{ trial.failure }}
{% else %}
#   Tried on {{ "all" if trial.is_whole else "a sample of" }} {{ "{:,}".format(trial.metrics.rows + trial.metrics.withheld_rows) }} rows, it loses {{ "{:.0%}".format(trial.loss) }} of the detail in the QIs.
{% if trial.fidelity is not none %}
#   Once filled, its cross tables have a fidelity of {{ "{:.3f}".format(trial.fidelity) }}.
{% if trial.fidelity != first_fidelity %}
#   That is the best of the choices that protect equally. The usual one gave {{ "{:.3f}".format(first_fidelity) }}.
{% endif %}
{% endif %}
{% if not trial.is_whole %}
#   The whole table should lose less, since its rows have more others to hide among.
{% endif %}
{% include "losses.yaml" %}
{% endif %}
#
# Questions for you
{% for question in questions %}
# - As it stands, a run would stop. {{ question }}
{% endfor %}
{% if entity %}
# - Does {{ entity.quoted }} name a person? It is taken to, so k counts people and not rows.
{% else %}
# - Can one person have several rows? Then set `entity` to the column that names them.
{% endif %}
{% if unsure %}
# - Could an outsider know {{ names(unsure) }}?
#   They are taken for QIs. Move to `keep` only those that nobody could know, and drop those that
#   the analyst does not need.
{% endif %}
{% if left_out %}
# - Does the analyst need {{ names(left_out) }}?
#   They are left out, since nothing shows them to be harmless. Look at their values first.
{% endif %}
# - Would it do harm if all rows of a class shared one kept value? Then set `diversity`.
{% if marked %}
# - Do the values under `missing` all stand for no answer? They will be read as null.
{% endif %}
{% if undated %}
# - Is each `date_format` right? The values do not settle it.
{% endif %}

