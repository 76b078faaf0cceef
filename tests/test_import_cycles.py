"""No module imports itself by way of others. Imports inside functions count; those for types alone do not."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_there_are_no_import_cycles():
    graph = grimp.build_graph("bluesky_tes", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
