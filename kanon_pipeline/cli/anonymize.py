"""`kanon anonymize`. It stands apart from the other commands, so that it loads none of them."""

from typing import Any

from kanon_pipeline.cli.display import Result, progress
from kanon_pipeline.flow.summary import announcement
from kanon_pipeline.flow.whole import run_files
from kanon_pipeline.policy import Policy
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import place_of


def anonymize(input: str, output: str, verbose: bool, **options: Any) -> Result:
    metrics = run_files(input, output, policy := Policy.of(**options), progress)
    export = (
        "the exported table" + "s" * bool(policy.tables)
        if policy.export_table
        else policy.export and place_of(policy.export)
    )
    return metrics.model_dump(), announcement(metrics, Location.of(output), export, verbose), None
