"""Registers the plugin from Airflow's plugins folder.

An installed kanon-pipeline registers it by itself. Copy this file only where entry points are not
seen, as when the package is merely on the path.
"""

from kanon_pipeline.airflow.plugin import KanonPlugin

__all__ = ["KanonPlugin"]
