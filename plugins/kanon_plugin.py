"""Registers the plugin from Airflow's plugins folder, for a package that is merely on the path.

An installed kanon-pipeline registers it through an entry point, and this file must then stay out of
the way: on meeting a plugin's name twice, a task's process skips the remaining plugins,
OpenLineage among them.
"""

from importlib.metadata import entry_points

if not entry_points(group="airflow.plugins", name="kanon"):
    from kanon_pipeline.airflow.plugin import KanonPlugin  # noqa: F401
