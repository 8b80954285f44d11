import os
import signal
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

import devices  # noqa: F401 (the stand-in GPU must be registered before the first backward pass)
from mmac.attacks.spec import AttackSpec
from mmac.core.schema import content_id
from mmac.core.seeding import seeded
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim, dumps, tensors
from mmac.guard.config import RepairConfig
from mmac.guard.repair import repair
from mmac.method.suspect import Suspect
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig
from sessions import LOOPBACK, running

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the models are tiny, and a second thread only waits
CPU = torch.device("cpu")

# Ray reads it once, on import. The guard's tests also run where Ray is not installed.
with pytest.MonkeyPatch.context() as patch, suppress(ModuleNotFoundError):
    patch.setenv(LOOPBACK, "0")
    import ray  # noqa: F401


def pytest_collection_modifyitems(items):
    """The files that start Ray are the longest. They go first, so that two processes end together."""
    items.sort(key=lambda item: ("mmac" in item.nodeid.split("/"), item.path.name != "test_launcher.py"))


@pytest.fixture(scope="session")
def common(tmp_path_factory):
    """A folder that all the processes of this test run share."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def private_environment(common):
    """No test may reach the user's cache, cluster or tracking server."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MMAC_CACHE", str(common / "cache"))
        patch.setenv("MMAC_REUSE", "0")  # or what a test runs would depend on the tests before it
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.setenv("MLFLOW_MODEL_CATALOG_URI", "")
        patch.delenv("RAY_ADDRESS", raising=False)
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        yield


@pytest.fixture(autouse=True)
def nothing_left_behind():
    """A command that runs in this process sets variables and a signal's handler, which no other test may meet."""
    before, handler = dict(os.environ), signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)
    for name in os.environ.keys() - before.keys():
        del os.environ[name]


@pytest.fixture(scope="session")
def sweep(tmp_path_factory):
    """`mmac sweep` on one Ray for many tests. It has two CPUs and, as under the launcher, OMP_NUM_THREADS=1."""
    with running(
        tmp_path_factory.mktemp("ray"), (("--num-cpus", 2, "--num-gpus", 0), {"OMP_NUM_THREADS": "1"})
    ) as command:
        yield command


@pytest.fixture(scope="session")
def real_data():
    if "MMAC_TEST_DATA" not in os.environ:
        pytest.skip("set MMAC_TEST_DATA to the folder of real data sets and checkpoints (docs/architecture.md)")
    return Path(os.environ["MMAC_TEST_DATA"])


@pytest.fixture(scope="session")
def digits():
    return load_dataset(DatasetSpec(name="digits"))


@pytest.fixture(scope="session")
def tiny_encoder(tmp_path_factory):
    """The name of an untrained transformer in a local folder, which loads as a pretrained one does."""
    transformers, folder = pytest.importorskip("transformers"), tmp_path_factory.mktemp("encoder")
    sizes = {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 8, "image_size": 16}
    with seeded("tiny encoder"):
        transformers.Dinov2Model(transformers.Dinov2Config(**sizes, initializer_range=0.1)).save_pretrained(folder)
    transformers.BitImageProcessor().save_pretrained(folder)
    return f"hf:{folder}"


@pytest.fixture(scope="session")
def make_victim(digits):
    def make(trigger="badnet", epochs=12, activation="relu", seed=0, **attack):
        spec = VictimSpec(
            model=ModelSpec(name="small_cnn", activation=activation),
            train=TrainConfig(epochs=epochs, batch_size=32, lr=0.01),
            attack=AttackSpec(trigger=trigger, **attack),
            seed=seed,
        )
        return Victim(spec, digits, CPU)

    return make


@pytest.fixture(scope="session")
def train_victim(digits, make_victim, common):
    def train(*trigger, parent=None, **options):
        victim = make_victim(*trigger, **options)
        path = common / f"{content_id(victim.spec)}.safetensors"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                for _ in victim.learn(parent, digits.test, RepairConfig()):
                    pass
                path.write_bytes(dumps(victim.state_dict()))
        return Victim(victim.spec, digits, CPU, path.read_bytes()).to(memory_format=torch.channels_last)

    return train


@pytest.fixture(scope="session")
def backdoored(digits, train_victim):
    """A BadNet victim on the digits, with a clean set and an exam that is disjoint from it."""
    victim, cut = train_victim(poison_rate=0.1), Cut(digits.test.labels, 50, 0.2)
    clean = digits.test.take(cut.clean(50))
    images, labels = tensors(clean, CPU)
    exam = EvalSet.of(victim.attack, *tensors(digits.test.take(cut.report), CPU))
    return SimpleNamespace(
        victim=victim, model=victim.model, clean=clean, images=images / 255, labels=labels, exam=exam
    )


@pytest.fixture(scope="session")
def guard(backdoored):
    return repair(backdoored.model, backdoored.images, backdoored.labels)


@pytest.fixture(scope="session")
def mmdf(backdoored):
    return repair(backdoored.model, backdoored.images, backdoored.labels, RepairConfig.mmdf())


@pytest.fixture
def suspect(mmdf, backdoored):
    return Suspect(mmdf.network, backdoored.images, backdoored.labels, "")
