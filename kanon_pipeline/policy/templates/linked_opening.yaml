{% macro names(tables) %}{{ tables | map("in_quotes") | join(", ") }}{% endmacro %}
# A draft for linked tables, with {{ schema.people | in_quotes }} as the people. Review every key and column before you use it.
{% if schema.split %}
# {{ schema.person | in_quotes }} names the person, and repeats in {{ schema.split | in_quotes }}. So that table is read twice: for the people, and for their rows.
{% endif %}
#
# What it will cost
{% if not trial.failure %}
{% include "losses.yaml" %}
{% endif %}
{% for promise, reader in (("all", "all of a person's rows"), ("one", "one row of a person")) %}
{% set trial = trials[promise] %}
#   known_rows: {{ promise }}{{ " (picked)" if promise == picked }}, against a reader who knows {{ reader }}:
{% if trial.failure %}
#     a run would stop: {{ trial.failure }}
{% else %}
#     it loses {{ "{:.0%}".format(trial.loss) }} of the detail in the QIs{{ ", on a sample; the whole should lose less" if not trial.is_whole }}
{% for name, table in trial.metrics.tables.items() if table.m or table.withheld_rows %}
#       {{ name }}: {{ "{:.0%}, and ".format(table.loss) if table.m }}{{ "{:,}".format(table.withheld_rows) }} rows withheld
{% endfor %}
{% endif %}
{% endfor %}
#   Under `one`, a reader who knows two of a person's rows, or how many they have, may find that person.
{% if picked == "all" %}
#   To take it all the same, draft again with --known-rows one.
{% endif %}
{% if schema.nobodys %}
#
# Left out, since no key leads from them to a person, so they belong to nobody: {{ names(schema.nobodys) }}
{% endif %}
{% if schema.unreadable %}
#
# Left out, since they cannot be read as tables: {{ names(schema.unreadable) }}
{% endif %}
{% for table, column, why in unfollowed %}
{% if loop.first %}
#
# References that are dropped
{% endif %}
#   {{ column | in_quotes }} of {{ table | in_quotes }}: {{ why }}
{% endfor %}
#
# Questions for you
{% for question in questions %}
# - As it stands, a run would stop. {{ question }}
{% endfor %}
# - Is each `key` and each of the `references` right?
# - Could an outsider know each QI? Move to `keep` only what nobody could know.
{% if deep %}
# - Could an outsider know a column that is kept in {{ names(deep) }}?
#   Those are released as they are, with how many rows each person has there.
{% endif %}
{% if keyless %}
# - Can a row of {{ names(keyless) }} come later than the row that it refers to? Then give that table a `row_key`.
{% endif %}
# - Would it do harm if all of a class shared one kept value? Then set `diversity` in that table.

