from magnusgen.codegen.parts import job
from magnusgen.runtime.jit.launch import Job


def test_the_runtime_and_the_kernels_agree_on_the_places_in_a_job():
    places = {name.lower(): place for name, place in vars(job).items() if name.isupper()}
    assert places | {"key_high": job.KEY + 1} == {name: place for place, name in enumerate((*Job._fields, "factors"))}
