import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_array_equal

from fem_inverse.distributed import memory
from fem_inverse.distributed.files import write_sections
from fem_inverse.distributed.order import Sorting, global_median, global_quantile
from fem_inverse.distributed.routes import Lookup
from fem_inverse.errors import InputError
from fem_inverse.parallel import concatenate, global_max, local_slice

WORLD = MPI.COMM_WORLD
ranks = pytest.mark.parallel([1, 2, 3])


@pytest.mark.parametrize("count", [0, 1, 5000])
@ranks
def test_sorting_and_numbering_agree_with_numpy(count):
    keys = np.random.default_rng(0).integers(-20, 20, (count, 2)) * [2**57, 256]
    mine = local_slice(WORLD, count)
    sorting, rows = Sorting(WORLD, keys[mine]), np.arange(count)[mine]
    assert_array_equal(concatenate(WORLD, sorting.sort(rows)), np.lexsort(keys.T[::-1]))
    assert_array_equal(sorting.unsort(sorting.sort(rows)), rows)
    assert_array_equal(sorting.numbers(), np.unique(keys, axis=0, return_inverse=True)[1][mine])
    assert len(sorting.keys) <= 1 + 1.3 * count / WORLD.size


@ranks
def test_rows_are_fetched_from_any_rank():
    table, wanted = np.arange(20.0).reshape(10, 2), np.array([9, 0, 9, 3 + WORLD.rank])
    own = table[: 10 * (WORLD.rank == WORLD.size - 1)]
    assert_array_equal(Lookup(WORLD, len(own), wanted)(own), table[wanted])


@pytest.mark.parametrize("count", [1, 2, 4, 101, 102])
@ranks
def test_the_median_is_numpys(count):
    values = np.random.default_rng(count).normal(size=count)
    assert global_median(WORLD, values[local_slice(WORLD, count)]) == np.median(values)


@pytest.mark.parametrize("kind", [int, np.float32])
def test_a_quantile_of_any_kind_of_number(kind):
    assert global_quantile(MPI.COMM_SELF, np.arange(5, dtype=kind), 0.75) == 3


@pytest.mark.parallel(2)
def test_the_maximum_keeps_a_nan_of_any_rank():
    for rank in range(WORLD.size):
        assert np.isnan(global_max(WORLD, np.nan if WORLD.rank == rank else 1.0))
    assert (global_max(WORLD, [WORLD.rank]), global_max(WORLD, [])) == (WORLD.size - 1, -np.inf)


@pytest.mark.parametrize("room", [True, False])
@ranks
def test_a_large_array_is_shared_but_writing_to_it_is_private(room, monkeypatch):
    if not room:
        monkeypatch.setattr(memory, "_FOLDERS", ["/no/such/folder"])
    whole = np.random.default_rng(0).random((700_000, 2))
    shared = memory.shared_concatenate(WORLD, whole[local_slice(WORLD, len(whole))].copy())
    assert_array_equal(shared, whole)
    assert shared.flags.owndata == (WORLD.size == 1 or not room)
    shared[0, 0] = WORLD.rank
    WORLD.Barrier()
    assert shared[0, 0] == WORLD.rank


@ranks
def test_sections_are_written_in_the_order_of_the_ranks(folder):
    write_sections(folder / "a.txt", WORLD, [b"a" * WORLD.rank, str(WORLD.rank).encode()])
    every = range(WORLD.size)
    assert (folder / "a.txt").read_text() == "a" * sum(every) + "".join(map(str, every))
    with pytest.raises(InputError, match="all ranks see"):
        write_sections(folder / ("absent" if WORLD.rank == WORLD.size - 1 else "") / "b", WORLD, [])


@pytest.mark.parametrize(
    ("listed", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/a", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_counts(tmp_path, listed, file):
    texts = {"proc/self/cgroup": listed, f"sys/fs/cgroup/{file}": "1000\n"}
    for name, text in {**texts, "sys/fs/cgroup/slurm/job/step/memory.max": "max"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._machine_memory(tmp_path) == 1000
