"""Stored files: exact, safe to open, and readable by later releases."""

import json
import zipfile

import numpy as np
import pytest
from format_1.write import FAMILIES, HERE, criterion
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from long_runs import bits, call_option, integrand, run
from qmcpy.util import ParameterError
from scipy.stats import norm

import qmcpy_ais as qa
from qmcpy_ais.engine import checkpoint
from qmcpy_ais.proposals import Chain, Normal, Proposal
from qmcpy_ais.storage.codec import Decoder, Encoder

FACTS = json.loads((HERE / "facts.json").read_text())


@pytest.mark.parametrize("family", FAMILIES)
def test_a_checkpoint_of_format_1_resumes(family):
    path, exact = HERE / f"{family}.zip", norm.sf(6 / 3**0.5) * (2 if family == "auto" else 1)
    record = checkpoint.load(path)[1]
    solution, data = criterion(family).integrate(resume=path)
    assert record.n_total == FACTS["n_total"][family] <= data.n_total
    assert data.history.solution[0] == record.history[0]["solution"]
    assert data.status == "converged" and abs(solution / exact - 1) < 1e-3


def test_a_proposal_of_format_1_loads():
    log_weight = qa.load_proposal(HERE / "proposal.zip").log_weight(np.array(FACTS["z"]))
    np.testing.assert_allclose(log_weight, FACTS["log_weight"], rtol=1e-9)


def test_a_sweep_learns_once(tmp_path):
    options = {"rel_tol": 1e-3, "n_limit": 2**22}
    learned = run(lambda x: call_option(x, 12), **options).proposal
    for _ in range(2):
        qa.save_proposal(learned, tmp_path / "p")
    f = integrand(lambda x: call_option(x, 12.2))
    warm = run(f, proposal=qa.load_proposal(tmp_path / "p"), **options)
    assert bits(warm) == bits(run(f, proposal=learned, **options))
    assert warm.n_total < run(f, **options).n_total


def _through_json(value):
    encode = Encoder()
    text = json.dumps(encode(value, "value"), allow_nan=False)
    return Decoder(bytes(encode.buffer))(json.loads(text))


_DTYPES = st.sampled_from([float, np.float32, complex, np.int64, np.uint8, bool])
_ARRAYS = arrays.arrays(_DTYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
_LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | _ARRAYS
_VALUES = st.recursive(
    _LEAVES | st.floats().map(np.float64) | _ARRAYS.map(np.transpose),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.integers(), inner),
    max_leaves=6,
)


@given(_VALUES)
def test_values_come_back_as_they_were(value):
    with np.printoptions(floatmode="unique"):
        assert repr(_through_json(value)) == repr(value)


def test_layout_and_identity_are_kept():
    shift, matrix = Normal(2, loc=1), np.arange(6.0).reshape(2, 3).T
    chain, again, back = _through_json((Chain(2, (shift,)), shift, matrix))
    assert chain.links[0] is again and back.flags.f_contiguous and back.flags.writeable


def _rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        text, numbers = archive.read("content.json").decode(), archive.read("arrays.bin")
    assert old in text
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.json", text.replace(old, new))
        archive.writestr("arrays.bin", numbers)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"format": 1', '"format": 2', "newer release.*format 2"),
        ("proposals.normal.Normal", "collections.Counter", "the class collections.Counter"),
        ('"loc"', '"place"', "newer release.*field place"),
        ('"<f8"', '"|O"', "arrays of the type"),
        ('"offset": 0', '"offset": 999', "damaged"),
        ('"d": 2', '"d": 3', "damaged"),
        ('"kind": "proposal"', '"kind": "checkpoint"', r"integrate\(resume=path\)"),
    ],
)
def test_a_file_that_cannot_be_read_says_why_and_stays(old, new, complaint, tmp_path):
    qa.save_proposal(Normal(2, loc=1), path := tmp_path / "p")
    _rewrite(path, old, new)
    stored = path.read_bytes()
    with pytest.raises(ParameterError, match=complaint):
        qa.load_proposal(path)
    with pytest.raises(ParameterError, match="exists"):
        qa.save_proposal(Normal(2), path)
    assert path.read_bytes() == stored


def test_a_class_may_move_and_gain_fields(tmp_path):
    qa.save_proposal(Chain(2), path := tmp_path / "p")
    _rewrite(path, ', "links": {"tuple": []}', "")
    _rewrite(path, "proposals.base.Chain", "proposals.elsewhere.Chain")
    assert str(qa.load_proposal(path)) == "nominal"


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.9999])
@pytest.mark.parametrize("harm", ["cut", "flip"])
def test_a_damaged_checkpoint_is_refused_and_stays(share, harm, tmp_path):
    whole = (HERE / "auto.zip").read_bytes()
    if harm == "cut":
        broken = whole[: int(share * len(whole))]
    else:
        at = 100 + int(share * (len(whole) - 400))
        broken = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    (path := tmp_path / "run.zip").write_bytes(broken)
    with pytest.raises(ParameterError, match="truncated, damaged"):
        criterion("auto", checkpoint=path).integrate(resume=path)
    assert path.read_bytes() == broken


def test_what_cannot_be_saved_is_refused(tmp_path):
    class Own(Proposal):
        d = 1

        def push(self, noise):
            return noise, np.zeros(len(noise))

    with pytest.raises(ParameterError, match=r"proposal\.links holds a Own"):
        qa.save_proposal(Chain.of(Own()), tmp_path / "p")
    with pytest.raises(ParameterError, match="not a proposal"):
        qa.save_proposal(str(tmp_path / "p"), Normal(1))
    with pytest.raises(ParameterError, match="cannot be written"):
        qa.save_proposal(Normal(1), tmp_path / "no" / "p")
    assert not list(tmp_path.iterdir())
