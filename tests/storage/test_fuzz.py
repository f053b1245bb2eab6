"""However a file is changed, it opens and serves, or gets a `ParameterError` that names it.

At length: `pytest tests/storage/test_fuzz.py --hypothesis-profile=long`.
"""

import copy
import shutil
import struct
from contextlib import contextmanager

import numpy as np
import pytest
from contents import FORMAT_1, RELEASED, pack, places, unpack
from hypothesis import event, given, settings
from hypothesis import strategies as st
from qmcpy.util import ParameterError
from releases import stored_runs

import qmcpy_ais as qa
from qmcpy_ais.engine import checkpoint

# Wrong numbers of the right form give wrong results, of which NumPy or the run may warn.
pytestmark = pytest.mark.filterwarnings("ignore")
fuzz = settings(max_examples=6 * settings().max_examples)
formats = pytest.mark.parametrize("version", [1, 2])

_ODD = [
    None,
    True,
    0,
    1,
    -1,
    2,
    0.5,
    2**31,
    2**53,
    10**30,
    10**400,
    1e308,
    5e-324,
    "",
    "nan",
    "inf",
]
_ODD += [[], {}, [[]], [0], {"same": 0}, {"tuple": []}, {"float": "nan"}, "<i8", "|O", "|b1", "F"]
_JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """For each format, one with a proposal and all the checkpoints."""
    old, new = (tmp_path_factory.mktemp(f"format_{version}") for version in (1, 2))
    shutil.copytree(RELEASED, old, dirs_exist_ok=True)
    shutil.copy(FORMAT_1 / "proposal.zip", old)
    stored_runs.write(new)
    qa.save_proposal(qa.load_proposal(old / "proposal.zip"), new / "proposal.zip")
    return {1: old, 2: new}


def _change(draw, content):
    """Replace, drop, repeat or nudge a part, or put a like one in its place."""
    dice, every = draw(st.randoms(use_true_random=True)), list(places(content))
    holder, key = dice.choice(every)
    how = dice.choice(["odd", "any", "drop", "repeat", "nudge", "nudge", "like", "like"])
    if how == "nudge":
        holder, key = dice.choice([(h, k) for h, k in every if type(h[k]) is int] or every)
    old = holder[key]
    if how == "drop":
        del holder[key]
    elif how == "repeat" and isinstance(holder, list):
        holder.insert(key, copy.deepcopy(old))
    elif how == "nudge" and type(old) is int:
        holder[key] = dice.choice([0, old - 1, old + 1, old + 8, old // 2, 2 * old, old << 30])
    elif how == "like":
        holder[key] = copy.deepcopy(
            dice.choice([h[k] for h, k in every if type(h[k]) is type(old)])
        )
    else:
        holder[key] = draw(_JSON) if how == "any" else copy.deepcopy(dice.choice(_ODD))


def _changed(draw, source):
    content, numbers = unpack(source)
    for _ in range(draw(st.sampled_from([1, 1, 1, 2, 3]))):
        _change(draw, content)
    return pack(source.with_name("changed.zip"), content, numbers)


@contextmanager
def _or_refused(path):
    stored = path.read_bytes()
    try:
        yield
        event("served")
    except ParameterError as error:
        assert path.name in str(error) and len(str(error)) < 2000
        event("refused")
    assert path.read_bytes() == stored


def _use(proposal):
    str(proposal)
    if proposal.d < 100:
        z, log_weight = proposal.sample(np.random.default_rng(0).random((64, proposal.d)))
        assert z.shape == (64, proposal.d) and log_weight.shape == (64,)


@formats
@fuzz
@given(data=st.data())
def test_a_changed_proposal(version, folders, data):
    path = _changed(data.draw, folders[version] / "proposal.zip")
    with _or_refused(path):
        _use(qa.load_proposal(path))


@formats
@fuzz
@given(data=st.data())
def test_a_proposal_with_any_numbers(version, folders, data):
    content, numbers = unpack(folders[version] / "proposal.zip")
    numbers = bytearray(numbers)
    for _ in range(data.draw(st.integers(1, 4))):
        place = 8 * data.draw(st.integers(0, len(numbers) // 8 - 1))
        struct.pack_into("<d", numbers, place, data.draw(st.floats()))
    with _or_refused(path := pack(folders[version] / "changed.zip", content, numbers)):
        _use(qa.load_proposal(path))


@formats
@fuzz
@given(data=st.data(), name=st.sampled_from(list(stored_runs.RUNS)))
def test_a_changed_checkpoint(version, folders, data, name):
    path, run = _changed(data.draw, folders[version] / f"{name}.zip"), stored_runs.RUNS[name]
    # Only its author knows what a user's optimizer can make of its state.
    own = name == "own_optimizer"
    with _or_refused(path):
        n_limit = min(checkpoint.load(path)[1].n_total, 2**15) + 2 ** (9 if run.cut else 13)
        if not own:
            result = run.criterion(rel_tol=1e-9, n_limit=n_limit).integrate(resume=path)[1]
            assert result.n_total <= n_limit and result.summary()


@formats
@fuzz
@given(data=st.data(), name=st.sampled_from(["proposal", "converged"]))
def test_a_file_with_changed_bytes(version, folders, data, name):
    whole = bytearray((folders[version] / f"{name}.zip").read_bytes())
    # The archive's own headers stand at its two ends.
    for place in data.draw(st.lists(st.integers(-180, 60), min_size=1, max_size=4)):
        whole[place] = data.draw(st.integers(0, 255))
    (path := folders[version] / "changed.zip").write_bytes(whole)
    with _or_refused(path):
        _use(qa.load_proposal(path)) if name == "proposal" else checkpoint.load(path)
