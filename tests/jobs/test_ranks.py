"""Real processes on the CPU, on loopback."""

import pytest

from lightning_bandits import load_run
from tests.commands import (
    assert_same_run,
    evaluate_flags,
    evaluation,
    predict,
    predict_flags,
    records,
)
from tests.processes import finish, free_port, start
from tests.toys import write_data


def on_two_devices(data, run, *flags, **environment):
    return finish(start(predict_flags(data, run, "--trainer.devices=2", *flags), **environment))


def under_torchrun(flags):
    """The launchers are forked, and each starts a new interpreter for its rank."""
    where = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    program = ["-m", "lightning_bandits", *flags]
    launcher = "torch.distributed.run"
    return [start([*where, f"--node-rank={n}", *program], launcher) for n in (0, 1)]


def as_nodes(flags, second=(), **environment):
    """As torchrun starts them. The second node gets the flags `second` too."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": "2"}
    shared |= {"TORCHELASTIC_RUN_ID": "1", "LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
    each = {"0": flags, "1": [*flags, *second]}
    return [start(each[rank], **shared, **environment, RANK=rank, GROUP_RANK=rank) for rank in each]


@pytest.mark.parametrize("idle", [0, 1])
def test_uneven_shards_with_a_rank_that_ends_early_as_all_its_images_are_misclassified(
    tmp_path, idle
):
    data = write_data(tmp_path, count=7, wrong=range(idle, 7, 2))
    status, output = on_two_devices(
        data, tmp_path / "two", TOY_RANK=str(1 - idle), TOY_DELAY="0.04"
    )
    assert status == 0, output
    assert output.count("Success rate") == 1
    assert predict(data, tmp_path / "one") == 0
    assert_same_run(tmp_path / "two", tmp_path / "one")


def test_fewer_images_than_ranks(toy_data, unbroken, tmp_path):
    status, output = on_two_devices(toy_data, tmp_path / "run", "--data.limit=1")
    assert status == 0, output
    assert records(tmp_path / "run") == records(unbroken)[:1]


@pytest.mark.parametrize(
    ("event", "words"), [("SIGKILL", "Rank 1 died"), ("raise", "the model broke")]
)
def test_a_rank_that_dies_fails_the_run_which_resumes_on_one_device(
    toy_data, unbroken, tmp_path, event, words
):
    status, output = on_two_devices(
        toy_data, tmp_path / "run", TOY_RANK="1", TOY_AT="30", TOY_EVENT=event
    )
    # Lightning's own watchdog may notice a killed rank first, and then it kills the rest.
    assert (status, words in output) == (3, True) or "Child process" in output, output
    assert "Traceback" not in output
    assert not (tmp_path / "run/summary.json").exists()
    assert predict(toy_data, tmp_path / "run") == 0
    assert_same_run(tmp_path / "run", unbroken)


@pytest.mark.parametrize(
    ("launch", "rank", "at"),
    [("devices", 1, 30), ("devices", 1, 1), ("nodes", 0, 30), ("evaluate", 1, 30)],
)
def test_one_rank_that_finds_the_victim_random_has_every_ranks_successes_tested(
    toy_data, tmp_path, launch, rank, at
):
    event = {"TOY_RANK": str(rank), "TOY_EVENT": "random", "TOY_AT": str(at)}
    flags = predict_flags(toy_data, tmp_path, config="linf_square")
    if launch == "evaluate":
        flags = evaluate_flags(toy_data, tmp_path)
    if launch == "nodes":
        processes = as_nodes([*flags, "--trainer.num_nodes=2"], **event)
    else:
        processes = [start([*flags, "--trainer.devices=2"], **event)]
    ended = list(map(finish, processes))
    assert {status for status, _ in ended} == {0}, ended
    assert ended[0][1].count("the successes so far are judged again") == 1
    runs = [load_run(path.parent) for path in tmp_path.rglob("run.json")]
    fooled = [record for run in runs for record in run.records if record["status"] == "fooled"]
    assert {"fooled_share" in record for record in fooled} == {True}
    assert all(run.manifest["victim"]["randomised"] for run in runs)
    assert not (tmp_path / ".summons").exists()


def test_sigterm_ends_every_rank(toy_data, tmp_path):
    status, output = on_two_devices(
        toy_data, tmp_path / "run", TOY_RANK="0", TOY_AT="30", TOY_EVENT="SIGTERM"
    )
    assert status == 143, output


def test_two_nodes_leave_one_run_and_both_hear_of_a_refusal(toy_data, unbroken, tmp_path):
    flags = predict_flags(toy_data, tmp_path / "run", "--trainer.num_nodes=2")
    ended = list(map(finish, under_torchrun(flags)))
    assert [status for status, _ in ended] == [0, 0], ended
    assert_same_run(tmp_path / "run", unbroken)
    for status, output in map(finish, as_nodes([*flags, "--model.budget=5"])):
        assert status == 2
        assert "--model.budget was 60" in output


def test_two_nodes_evaluate_as_one_device_does(toy_data, evaluated, tmp_path):
    flags = evaluate_flags(toy_data, tmp_path, "--trainer.num_nodes=2")
    for _ in ("begun", "complete"):
        ended = list(map(finish, as_nodes(flags)))
        assert [status for status, _ in ended] == [0, 0], ended
        assert evaluation(tmp_path) == evaluation(evaluated)
    assert len(list(tmp_path.glob("runs/1-*/attempts/*"))) == 2
    for status, output in map(finish, as_nodes([*flags, "--data.root=nowhere"])):
        assert (status, "Traceback" in output) == (2, False), output


@pytest.mark.parametrize(
    ("flag", "words"), [("--output", "shared file system"), ("--data.root", "elsewhere")]
)
def test_a_node_that_lacks_the_folder_or_the_data_stops_both(toy_data, tmp_path, flag, words):
    flags = predict_flags(toy_data, tmp_path / "run", "--trainer.num_nodes=2")
    for status, output in map(finish, as_nodes(flags, [f"{flag}={tmp_path}/elsewhere"])):
        assert (status, words in output, "Traceback" in output) == (2, True, False), output
