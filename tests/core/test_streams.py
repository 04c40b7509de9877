import pytest

from pemc_ray import InputError
from pemc_ray.core._streams import Purpose, derive_seed, resolve_seed, stream


def test_a_key_names_one_stream_and_no_other_key_shares_it():
    chunks = [(), (0,), (1,), (0, 0), (0, 1), (1, 0), (2**32,)]
    keys = [(seed, p, *chunk) for seed in (0, 1, 2**32) for p in Purpose for chunk in chunks]
    firsts = [stream(*key).random() for key in keys]
    assert len(set(firsts)) == len(keys)
    assert firsts == [stream(*key).random() for key in keys]


def test_seed_zero_is_kept_and_no_seed_is_fresh():
    assert resolve_seed(0) == 0
    assert resolve_seed(None) != resolve_seed(None)


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True, 2**64])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(InputError, match="seed"):
        resolve_seed(seed)


def test_derived_seeds_depend_on_seed_and_label():
    assert len({derive_seed(seed, label) for seed in (0, 1) for label in ("a", "b", "ab")}) == 6
