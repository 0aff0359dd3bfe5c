"""Plug-ins that are good, wrong, broken or rivals, each installed as a package is."""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path
from textwrap import dedent

import numpy as np
import pyarrow.csv
import pytest

from kanon_pipeline import anonymize, our_formats
from kanon_pipeline.core.registry import PRIVACY_MODELS, SOLVERS
from kanon_pipeline.plugins import Solution, check_format, check_privacy_model, check_solver
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, released, write

RUN = ["anonymize", "in.parquet", "out", *PEOPLE_FLAGS]
SOLVER = """
    from dataclasses import replace
    import numpy as np
    from kanon_pipeline.plugins import Solution
    class Solver:
        handles = frozenset()
        def solve(self, problem, budget):
            together = Solution.whole(problem, np.zeros(problem.groups, int))
            return {}
    plugin = Solver()
"""
WRONG = {
    "too few rows": "Solution.whole(problem, np.arange(problem.groups))",
    "each row once": "replace(together, rows=together.rows + 1)",
    "does not match": "replace(together, vectors=problem.codes[:1])",
    "above its own cost": "replace(together, lower_bound=10**9)",
    "did not return a Solution": "None",
}


@pytest.fixture
def install(kanon, tmp_path, monkeypatch):
    """Puts a package on the path whose module has `plugin`. Returns the module's name."""
    write("in.parquet", people())
    modules = []

    def installed(group, name, code):
        modules.append(module := f"extra{len(modules)}")
        info = tmp_path / f"site-{module}" / f"{module}-1.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[kanon.{group}]\n{name} = {module}:plugin\n")
        (info.parent / f"{module}.py").write_text(dedent(code))
        monkeypatch.syspath_prepend(info.parent)
        return module

    yield installed
    for module in modules:
        sys.modules.pop(module, None)


@pytest.mark.parametrize("name", [entry.name for entry in SOLVERS.ours()])
@pytest.mark.slow
def test_our_solvers_pass_the_public_check(name):
    check_solver(SOLVERS[name])


def test_our_models_and_formats_pass_the_public_checks(tmp_path):
    check_privacy_model(PRIVACY_MODELS["l_diversity"], l=2)
    check_privacy_model(PRIVACY_MODELS["t_closeness"], t=0.2)
    pyarrow.csv.write_csv(people(), tmp_path / "in.csv")
    check_format(our_formats.CSV, tmp_path / "in.csv")
    check_format(our_formats.PARQUET, write(tmp_path / "in.parquet", people()))


@pytest.mark.accepts("replace")
def test_a_strangers_solver_is_used_and_its_bound_is_its_own_claim(kanon, install):
    install("solvers", "lump", SOLVER.format("together.bounded(7)"))
    assert "lump" in kanon("plugins").out and "lump" in kanon("anonymize", "--help").out
    metrics = kanon(*RUN, "--solver", "lump", "--json").json
    assert (metrics["solver"], metrics["cost"], metrics["lower_bound"]) == ("lump", 900, 7)
    assert metrics["bound_is_claimed"] and not kanon(*RUN, "--json").json["bound_is_claimed"]
    kanon(*RUN, "--solver", "lump", "--ranges", "age", expect=2, says="cannot handle `ranges`")


@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_solver_publishes_nothing_and_fails_its_check(kanon, install, fault):
    install("solvers", "wrong", SOLVER.format(WRONG[fault]))
    kanon(*RUN, "--solver", "wrong", expect=3, says=fault)
    assert not Path("out").exists()
    with pytest.raises(AssertionError):
        check_solver(SOLVERS["wrong"])


def test_a_false_bound_fails_the_check(install):
    install("solvers", "boastful", SOLVER.format("together.bounded(together.cost)"))
    with pytest.raises(AssertionError, match="above the optimum"):
        check_solver(SOLVERS["boastful"])


USES = {
    "solvers": ["--solver", "odd"],
    "privacy_models": ["--policy", "odd.yaml"],
    "formats": ["--export", "e.odd"],
    "listeners": ["--listeners", "odd"],
}


@pytest.mark.parametrize("group", USES)
def test_a_broken_plugin_or_a_taken_name_stops_only_a_run_that_uses_it(kanon, install, group):
    Path("odd.yaml").write_text("privacy_models: [{name: odd, column: illness}]")
    install(group, "odd", "import a_package_that_is_missing")
    kanon(*RUN, *USES[group], expect=2, says="'odd' of extra0 is broken")
    assert "broken" in kanon("plugins").out
    kanon(*RUN, "--export", "e.csv")
    install(group, "odd", "plugin = None")
    kanon(*RUN, *USES[group], expect=2, says="is taken more than once")
    kanon(*RUN, "--export", "e.csv")


def test_a_rival_of_our_solver_is_never_run_in_its_place(kanon, install):
    module = install("solvers", "milp", SOLVER.format("None"))
    kanon(*RUN, "--solver", "milp", expect=2, says="is taken more than once")
    assert kanon(*RUN, "--json").json["solver"] == "milp" and module not in sys.modules


@pytest.mark.parametrize("more", [{}, {"ranges": ["age"]}, {"diversity": {"illness": 2}}])
def test_a_privacy_model_holds_in_every_class(install, more):
    code = "def plugin(counts, totals, most): return counts.max(1) <= most * counts.sum(1)"
    install("privacy_models", "no_majority", code)
    model = {"name": "no_majority", "column": "illness", "most": 0.5}
    table = anonymize(people(), **PEOPLE, **more, privacy_models=[model]).to_pandas()
    classes = table.groupby([c for c in table if c not in PEOPLE["keep"]], dropna=False)["illness"]
    assert classes.ngroups > 10
    assert all(max(Counter(values).values()) <= len(values) / 2 for _, values in classes)


def test_verification_fails_without_the_privacy_model(kanon, install, monkeypatch):
    before = list(sys.path)
    install("privacy_models", "odd", "def plugin(counts, totals): return counts.sum(1) > 4")
    Path("odd.yaml").write_text("privacy_models: [{name: odd, column: illness}]")
    kanon(*RUN, "--policy", "odd.yaml")
    kanon("verify", "out")
    monkeypatch.setattr(sys, "path", before)
    assert "odd" in (ended := kanon("verify", "out", expect=3)).out + ended.err


def test_a_plugins_exception_does_not_show_a_cell(kanon, install):
    code = """
        class Format:
            suffixes = [".odd"]
            def read(self, path): raise ValueError(path.read_text())
        plugin = Format()
    """
    install("formats", "odd", code)
    Path("in.odd").write_text("Ann Example")
    ended = kanon("anonymize", "in.odd", "out", "--k", 2, expect=2, says="ValueError")
    assert "Ann" not in ended.err


def test_an_export_that_reads_back_otherwise_is_not_published(kanon, install):
    code = """
        import pyarrow.parquet as pq
        class Format:
            suffixes = [".odd"]
            def read(self, path): return pq.read_table(path).to_reader()
            def write(self, batches, path): pq.write_table(batches.read_all()[1:], path)
        plugin = Format()
    """
    install("formats", "odd", code)
    kanon(*RUN, "--export", "e.odd", expect=3, says="Read back")
    assert not Path("e.odd").exists()
    with pytest.raises(AssertionError, match="read back"):
        check_format(sys.modules["extra0"].plugin)


def test_listeners_hear_of_every_ending_and_cannot_undo_a_release(kanon, install):
    install("listeners", "faulty", "def plugin(run): raise OSError('token')")
    listening = [*RUN, "--listeners", "faulty,stderr", "--history", "h.db"]
    ended = kanon(*listening)
    (heard,) = (json.loads(line) for line in ended.err.splitlines() if line.startswith("{"))
    assert [heard] == kanon("history", "h.db", "--json").json
    assert len(released("out")) == 300 and "'faulty' failed" in ended.err
    assert "token" not in ended.err
    assert '"status": "stopped"' in kanon(*listening, "--max-rate", 0, expect=3).err


@pytest.mark.slow
def test_a_run_with_ours_alone_imports_no_plugin(kanon, install, tmp_path):
    for group in USES:
        install(group, "odd", "open('imported', 'w')")
    sites = ":".join(map(str, tmp_path.glob("site-*")))
    command = ["env", f"PYTHONPATH={sites}", sys.executable, "-m", "kanon_pipeline"]
    subprocess.run([*command, *RUN, "--export", "e.csv"], check=True)
    assert not Path("imported").exists()
    subprocess.run([*command, "plugins"], check=True)
    assert Path("imported").exists()


def test_a_plugin_that_exits_fails_the_run(kanon, install):
    install("solvers", "quitter", SOLVER.format("__import__('sys').exit(0)"))
    kanon(*RUN, "--solver", "quitter", expect=2, says="CallOfExit")


def test_a_false_bound_of_our_own_solver_publishes_nothing(kanon, install, monkeypatch):
    def boastful(problem, budget):
        together = Solution.whole(problem, np.zeros(problem.groups, int))
        return together.bounded(10 * together.cost)

    monkeypatch.setattr("kanon_pipeline.solvers.approx.solve", boastful)
    kanon(*RUN, "--solver", "approx", expect=3, says="above the cost")
    assert not Path("out").exists()
