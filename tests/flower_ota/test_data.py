import functools
import gzip
import hashlib
import http.server
import socket
import threading
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flower_ota import InputError
from flower_ota.config.schema import Group
from flower_ota.tasks.image_sets import IMAGE_SETS
from flower_ota.tasks.images import load_images
from flower_ota.tasks.partition import partition
from tests.helpers import image_files, write_files

MNIST, EMNIST = IMAGE_SETS["mnist"], IMAGE_SETS["emnist-letters"]
IMAGES = "train-images-idx3-ubyte.gz"
LABELS = np.arange(2000) % 10


@pytest.mark.parametrize("task", IMAGE_SETS)
def test_real_data_is_standardised_and_has_ten_classes(real_data, task):
    images, labels = load_images(task, real_data, True)
    inputs = IMAGE_SETS[task].standardise(images[::5])
    assert (inputs.mean(), inputs.std()) == pytest.approx((0, 1), abs=0.03)
    assert np.unique(labels).tolist() == list(range(10))


def test_real_letters_are_upright(real_data):
    images, labels = load_images("emnist-letters", real_data, True)
    mean_i, mean_c = (images[labels == label].mean(axis=0).reshape(28, 28) for label in (8, 2))
    assert mean_i[:, 12:16].sum() > 2 * mean_i[12:16].sum()
    assert mean_c[11:16, :14].sum() > 2 * mean_c[11:16, 14:].sum()


def test_plain_and_gzipped_files_are_read_alike_and_nothing_is_written(tmp_path):
    for zipped in (True, False):
        write_files(tmp_path / str(zipped) / "MNIST/raw", image_files(MNIST, zipped=zipped))
    before = set(tmp_path.rglob("*"))
    np.testing.assert_equal(*(load_images("mnist", tmp_path / str(zipped), True) for zipped in (True, False)))
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[:-500], "truncated or damaged"),
        (lambda raw: gzip.decompress(raw)[:-500], "truncated or padded"),
        (lambda raw: b"\n<!DOCTYPE html><h1>503</h1>", "HTML page"),
        (lambda raw: b"", "empty or not an IDX"),
    ],
)
def test_damaged_files_are_named(tmp_path, damage, message):
    files = image_files(MNIST)
    write_files(tmp_path / "MNIST/raw", files | {IMAGES: damage(files[IMAGES])})
    with pytest.raises(InputError, match=f"{IMAGES}: .*{message}"):
        load_images("mnist", tmp_path, True)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A local server in the place of torchvision's hosts. Yields the folder that it serves."""
    from torchvision import datasets

    served, files = tmp_path / "served", image_files(MNIST)
    write_files(served, files)
    with zipfile.ZipFile(served / "gzip.zip", "w") as archive:
        for name, content in image_files(EMNIST, 52, first_label=1, classes=26).items():
            archive.writestr(f"gzip/{name}", content)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        address = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets.MNIST, "mirrors", [address + "gone/", address])
        monkeypatch.setattr(
            datasets.MNIST, "resources", [(name, hashlib.md5(raw).hexdigest()) for name, raw in files.items()]
        )
        monkeypatch.setattr(datasets.EMNIST, "url", address + "gzip.zip")
        monkeypatch.setattr(
            datasets.EMNIST, "md5", hashlib.md5((served / "gzip.zip").read_bytes()).hexdigest()
        )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield served
        server.shutdown()


@pytest.mark.parametrize(
    ("task", "count", "size"), [("mnist", 60, "12 MB"), ("emnist-letters", 20, "562 MB")]
)
def test_missing_data_is_downloaded_and_announced(mirror, tmp_path, caplog, task, count, size):
    assert len(load_images(task, tmp_path / "data", True)[1]) == count
    assert size in caplog.text


@pytest.mark.parametrize("served", [b"<html>Log in first</html>", b"\x1f\x8b cut short"])
def test_a_failed_download_leaves_the_cache_clean(mirror, tmp_path, served):
    last = mirror / "t10k-labels-idx1-ubyte.gz"
    whole = last.read_bytes()
    last.write_bytes(served)
    with pytest.raises(InputError, match="download failed"):
        load_images("mnist", tmp_path / "data", True)
    assert not list((tmp_path / "data").rglob("*ubyte*"))
    last.write_bytes(whole)
    assert len(load_images("mnist", tmp_path / "data", True)[1]) == 60


def test_offline_it_says_which_files_go_where(cli, tmp_path, monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(
            "torchvision.datasets.MNIST.mirrors", [f"http://127.0.0.1:{unused.getsockname()[1]}/"]
        )
        result = cli("run", "quickstart", "groups={a: {task: mnist}}", "data_dir=data", "--out", "out")
    assert result.exit_code == 2
    assert str(tmp_path / "data/MNIST/raw") in result.stderr and IMAGES in result.stderr
    assert not (tmp_path / "out").exists()


@given(
    st.sampled_from(["iid", "dirichlet", "shards"]),
    st.lists(st.integers(1, 400), min_size=1, max_size=5) | st.just([400] * 5),
    st.sampled_from([1e-3, 1.0]),
)
def test_partitions_are_disjoint_and_have_their_sizes(kind, sizes, alpha):
    group = Group(
        "digits", devices=len(sizes), samples_per_device=sizes, partition=kind, dirichlet_alpha=alpha
    )
    parts = partition(group, 2000, lambda: LABELS, np.random.default_rng(0))
    assert [len(part) for part in parts] == sizes
    assert len(np.unique(np.concatenate(parts))) == sum(sizes)


def test_dirichlet_shares_have_the_variance_of_their_distribution():
    group = Group("digits", devices=300, samples_per_device=100, partition="dirichlet", dirichlet_alpha=0.5)
    labels = np.arange(100_000) % 10
    parts = partition(group, len(labels), lambda: labels, np.random.default_rng(0))
    shares = [np.bincount(labels[part], minlength=10) / 100 for part in parts]
    assert np.var(shares) == pytest.approx(0.1 * 0.9 / 100 * (100 + 5) / (1 + 5), rel=0.1)


def test_two_shards_give_at_most_two_classes():
    parts = partition(Group("digits", partition="shards"), 2000, lambda: LABELS, np.random.default_rng(0))
    assert max(len(set(LABELS[part])) for part in parts) == 2
