"""A file that cannot be read is refused by name, at little cost, and left as it is."""

import json
import tracemalloc
import zipfile

import numpy as np
import pytest
from contents import FORMAT_1, pack, unpack
from format_1.write import criterion
from qmcpy.util import ParameterError
from releases.stored_runs import RUNS

import qmcpy_ais as qa
from qmcpy_ais.proposals import Normal


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stored.zip"


def refused(read, path, complaint):
    stored = path.read_bytes()
    tracemalloc.start()
    try:
        with pytest.raises(ParameterError, match=complaint) as caught:
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
    assert path.name in str(caught.value) and path.read_bytes() == stored
    assert ("newer" in str(caught.value)) == ("newer" in complaint)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"format": 3', '"format": 4', "newer release.*format 4"),
        ('"format": 3', '"format": "4"', "no format"),
        ('"qmcpy_ais"', '"other"', "another package"),
        ('"normal"', '"collections.Counter"', r"proposals\[0\] is none of chain"),
        ('"loc"', '"place"', "normal lacks the field loc"),
        ('"<f8"', '"|O"', "arrays of the type"),
        ('"<f8"', '"<i8"', "loc is an array of int64"),
        ('"offset": 0', '"offset": 999', "past the end"),
        ('"shape": [2]', '"shape": [-1]', "shape, order or offset"),
        ('"d": 2', '"d": 3', "loc has d=2, and the rest has 3"),
        ('"d": 2', '"d": "two"', "d is not a whole number"),
        ('"proposal": 0', '"proposal": 1', "from 0 to 0"),
        ('"kind": "proposal"', '"kind": "checkpoint"', r"integrate\(resume=path\)"),
    ],
)
def test_a_file_that_cannot_be_read_says_why_and_stays(old, new, complaint, path):
    qa.save_proposal(Normal(2, loc=1), path)
    content, numbers = unpack(path)
    assert old in json.dumps(content)
    refused(qa.load_proposal, pack(path, json.dumps(content).replace(old, new), numbers), complaint)
    refused(lambda path: qa.save_proposal(Normal(2), path), path, "exists")


def test_a_newer_format_may_differ_in_all_but_its_header(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.json", '{"package": "qmcpy_ais", "format": 4}')
    refused(qa.load_proposal, path, "newer release")


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.9999])
@pytest.mark.parametrize("harm", ["cut", "flip"])
def test_a_damaged_checkpoint_is_refused_and_stays(share, harm, path):
    whole = (FORMAT_1 / "auto.zip").read_bytes()
    if harm == "cut":
        broken = whole[: max(int(share * len(whole)), 1)]
    else:
        at = 100 + int(share * (len(whole) - 400))
        broken = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    path.write_bytes(broken)
    refused(criterion("auto", checkpoint=path).integrate, path, "truncated, damaged")


def old(name, **fields):
    return {"object": {"class": f"proposals.{name}", "fields": fields}}


def numbers(*shape):
    return {"dtype": "<f8", "shape": shape, "order": "C", "offset": 0}


def old_normal(d, length=None):
    array = {"array": numbers(length or d)}
    return old("normal.Normal", d=d, loc=array, scale=array)


def old_chain(d, *links):
    return old("base.Chain", d=d, links={"tuple": links})


def old_doubling(times):
    nested = old_chain(2)
    for number in range(times):
        nested = old_chain(2, nested, {"same": number})
    return nested


def old_periodic(d, dims, inner):
    return old("densities.Periodizing", d=d, dims={"tuple": dims}, inner=inner)


def format_1(value):
    return {"package": "qmcpy_ais", "format": 1, "kind": "proposal", "value": value}


def format_2(*table):
    records = {"proposals": table, "proposal": len(table) - 1}
    return {"package": "qmcpy_ais", "format": 2, "kind": "proposal", "records": records}


def normal(d):
    return {"normal": {"d": d, "loc": numbers(d), "scale": numbers(d)}}


def chain(*links):
    return {"chain": {"d": 2, "links": links}}


def mix(part):
    return {"mixture": {"d": 2, "components": [part], "shares": numbers(1)}}


def marginal(dims, **density):
    return {"marginal": {"d": 2, "dims": dims, "density": density}}


WIDE = 20_000
HOSTILE = {
    "1: a part of another dimension": (
        format_1(old_periodic(2, [0], old_normal(4096, 1))),
        "d=4096",
    ),
    "1: a coordinate past the last": (format_1(old_periodic(2, [2], old_normal(2))), "too large"),
    "1: a huge default": (format_1(old("normal.Normal", d=10**7)), "more memory"),
    "1: one array for all": (format_1(old_chain(WIDE, *[old_normal(WIDE)] * 400)), "more memory"),
    "1: repeats within repeats": (format_1(old_doubling(50)), "repeats its parts"),
    "1: a wrong type": (format_1(old_chain("two")), "not a whole number"),
    "1: an unknown class": (format_1(old("base.Other")), "base.Other is no proposal"),
    "1: an unknown field": (format_1(old("base.Chain", d=2, e=3)), "unknown field e"),
    "2: a part of another dimension": (format_2(normal(4096), chain(0)), "d=4096"),
    "2: a part of itself": (format_2(normal(2), chain(1)), "from 0 to 0"),
    "2: a coordinate twice": (format_2(marginal([0, 0], sine={"order": numbers(2)})), "repeats"),
    "2: an order for no coordinate": (format_2(marginal([0], sine={"order": numbers(2)})), "k=2"),
    "2: overlapping arrays": (format_2(normal(2), normal(3)), "overlap"),
    "2: a huge dimension": (format_2({"chain": {"d": 10**9, "links": []}}), "to 16777216"),
    "2: one array for all": (format_2(*[normal(WIDE)] * 400), "more memory"),
    "2: repeats within repeats": (format_2(chain(), *(chain(k, k) for k in range(50))), "repeats"),
    "2: a mixture that cannot draw": (format_2(chain(), mix(0), chain(0, 1), mix(2)), "weigh"),
    "2: too deep": (format_2(chain(), *(chain(k) for k in range(5000))), "200 deep"),
    # The cause is in Python's own words, which differ between its versions.
    "brackets without end": ("[" * 10**5, "recursion|Stack overflow|Expecting"),
    "digits without end": ("9" * 10**5, "digits"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_small_file_cannot_crash_or_take_much(name, path):
    content, complaint = HOSTILE[name]
    refused(qa.load_proposal, pack(path, content, np.ones(WIDE).tobytes()), complaint)


@pytest.mark.parametrize(
    "content",
    [
        format_1(old_doubling(3)),
        format_2(normal(2), chain(0, 0)),
        format_2(chain(), mix(0), chain(1, 0), mix(2)),
    ],
)
def test_control_such_files_open_within_the_limits(content, path):
    proposal = qa.load_proposal(pack(path, content, np.ones(2).tobytes()))
    assert np.isfinite(proposal.sample(np.full((4, 2), 0.3))[1]).all()


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
@pytest.mark.parametrize("lying", [False, True])
def test_compressed_zeros_are_not_unpacked(method, lying, path):
    whole = pack(path, format_2(chain()), bytes(2**26), method).read_bytes()
    if lying:
        path.write_bytes(whole.replace((2**26).to_bytes(4, "little"), (8).to_bytes(4, "little")))
    refused(qa.load_proposal, path, "compressed|CRC")


ENDLESS = {"dict": [["weights", {"range": [1, 10**9, 1]}]]}


def _edited(name, path, address, value):
    """A fresh checkpoint with one field changed."""
    run = RUNS[name]
    run.criterion(run.cut, checkpoint=path).integrate()
    content, bytes_ = unpack(path)
    *way, last = (int(key) if key.isdigit() else key for key in address.split("."))
    holder = content if way[:1] == ["scratch"] else content["records"]
    for key in way:
        holder = holder[key]
    holder[last] = value
    return pack(path, content, bytes_)


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize(
    ("name", "address", "value", "complaint"),
    [
        ("converged", "history", 5, "history is not a list"),
        ("converged", "sums.estimate.mean.shape", [0], "mean has outputs=0"),
        ("converged", "sums.stage.tally.points.weight", 2**40, "whole point sets"),
        ("converged", "sums.stage.weight", 0, "no weight"),
        ("converged", "sums.estimate.error.offset", 1, "overlap"),
        ("converged", "sums", None, "last block is missing"),
        ("converged", "history.0.hits", "many", r"history\[0\].hits"),
        ("converged", "integrand.x.shape.1", 1, "not those of the measure"),
        ("cut_while_learning", "important_points.kept.points.z.shape.1", 1, "z has d=1"),
        ("robust", "strategy.parametric.state", 5, "another optimizer"),
        ("robust", "strategy.parametric.state", {"sgd": ENDLESS}, "not a value that can be stored"),
        ("saddle_point", "strategy.parametric.dual", None, "another objective"),
    ],
)
def test_a_checkpoint_with_a_wrong_field_says_which(name, address, value, complaint, path):
    refused(RUNS[name].criterion().integrate, _edited(name, path, address, value), complaint)


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize(
    ("name", "address", "value"),
    [
        ("cut_in_the_first_block", "scratch.content.journal.0.begun", 2),
        ("cut_in_the_first_block", "scratch.content", 5),
        ("cut_in_the_first_block", "scratch.version", 0),
        ("cut_in_the_first_block", "counts.seconds", 1.0),
    ],
)
def test_scratch_that_does_not_belong_is_counted_and_done_again(name, address, value, path):
    solution, data = RUNS[name].criterion().integrate(resume=_edited(name, path, address, value))
    whole, unbroken = RUNS[name].criterion().integrate()
    assert data.status == "converged" and data.n_total > unbroken.n_total and solution == whole
