import ast

import pytest

from magnusgen.codegen.source import KERNELS, gather
from magnusgen.runtime.jit import jobs

RECORDS = {"flows": jobs.FlowJob, "noise": jobs.NoiseJob, "filters": jobs.FilterJob, "series": jobs.SeriesJob}
RECORDS |= {name: jobs.ChebyshevJob for name, module in KERNELS.items() if module.startswith("sparse.")}


@pytest.mark.parametrize("kernel", sorted(KERNELS.keys() - {"triangular", "moments"}))
def test_each_place_that_a_kernel_reads_is_that_of_the_field_with_its_name(kernel):
    source = {definition.name: definition.node for definition in gather(kernel, {})}
    indexed = (node for top in source.values() for node in ast.walk(top) if isinstance(node, ast.Subscript))
    places = (node.slice for node in indexed if ast.unparse(node.value) == "job")
    names = {node.id for place in places for node in ast.walk(place) if isinstance(node, ast.Name)}
    fields = RECORDS.get(kernel, jobs.Job)._fields
    assert names
    assert {name: source[name].value.value for name in names} == {name: fields.index(name.lower()) for name in names}


def test_the_places_that_emitted_solvers_contain_have_not_moved():
    released = {"n_paths": 0, "n_matrix_rows": 16, "overflowed": 19, "routine": 21, "is_steady": 26}
    assert {name: jobs.Job._fields.index(name) for name in released} == released
    assert len(jobs.Job._fields) == 27
