"""The `kanon` command."""

from kanon_pipeline.cli.entry import main

__all__ = ["main"]
