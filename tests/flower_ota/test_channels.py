"""Channel files and users' channel models, in experiments and in users' own servers."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from flower_ota import Channel, InputError, OtAStrategy, load_config, read_metrics, run_experiment
from flower_ota.config.jobs import plan_jobs
from flower_ota.files.channels import ChannelFile
from flower_ota.training.workspace import Workspace
from tests.channel.problems import gaussian
from tests.helpers import ROOT, assert_same_metrics

H = 1e-5 * gaussian(np.random.default_rng(0), 6, 3, 2, 5)
AXES = ["device", "ap", "antenna", "snapshot"]


def read(path, **keys):
    return ChannelFile.read(Channel("file", str(path), **keys)).recording


def experiment(channel, *overrides):
    groups = {"wine": {"task": "wine", "devices": 4}, "cancer": {"task": "breast-cancer", "devices": 2}}
    return load_config({"rounds": 3, "evaluate_every": 1, "groups": groups, "channel": channel}, overrides)


def on_file(path, *overrides):
    return experiment({"model": "file", "path": path, "axes": AXES}, *overrides)


def save_v73(path, arrays):
    """Write what MATLAB's save -v7.3 does: HDF5 behind a header, with reversed axes and complex pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "h.npz": lambda path, h: np.savez(path, h=h, frequencies=np.ones(5)),
    "h.npy": np.save,
    "h.mat": lambda path, h: savemat(path, {"setup": {"h": h}}),
    "v73.mat": lambda path, h: save_v73(path, {"h": h}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_channels_with_its_axes_in_any_order(tmp_path, name):
    SAVERS[name](tmp_path / name, 10 * H.transpose(2, 3, 0, 1))
    recording = read(tmp_path / name, axes=["antenna", "snapshot", "device", "ap"], gain_db=-20)
    np.testing.assert_allclose(recording.values, H)


def test_bjornsons_layouts_and_missing_axes_are_read(tmp_path):
    correlation = H @ H.conj().swapaxes(2, 3)
    stacked = H.reshape(6, 6, 5).transpose(1, 2, 0)
    savemat(
        file := tmp_path / "a.mat",
        {"R": 100 * correlation.transpose(2, 3, 1, 0), "H": stacked, "g": H[:, 0, 0, 0]},
    )
    matrices = read(file, array="R", axes=["antenna", "antenna", "ap", "device"], gain_db=-20)
    assert matrices.is_correlation
    np.testing.assert_allclose(matrices.values, correlation, atol=1e-20)
    np.testing.assert_allclose(
        read(file, array="H", axes=["ap*antenna", "snapshot", "device"], antennas=2).values, H
    )
    np.testing.assert_allclose(read(file, array="g", axes=["device"]).values, H[:, :1, :1, :1])


@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({"h": H}, {}, r"not given, and h has the shape \(6, 3, 2, 5\)"),
        ({"h": H}, {"axes": AXES[:3]}, r"3 are named, but h has the shape \(6, 3, 2, 5\)"),
        ({"h": H}, {"axes": ["devices", *AXES[1:]]}, r"\(6, 3, 2, 5\). Did you mean 'device'"),
        ({"h": H}, {"axes": ["device", "ap", "antenna", "antenna"]}, "names an axis twice"),
        ({"h": H[..., :2]}, {"axes": ["device", "ap", "antenna", "antenna"]}, "not Hermitian"),
        ({"h": H, "g": H}, {"axes": AXES}, r"holds h \(6, 3, 2, 5\), g"),
        (
            {"h": np.where(H[4, 1, 0, 3] == H, np.nan, H)},
            {"axes": AXES},
            r"NaN or infinity at \[4, 1, 0, 3\]",
        ),
        ({"h": 0 * H}, {"axes": AXES}, "all of h is 0"),
        (
            {"h": H, "ap_positions": np.ones((6, 2))},
            {"axes": AXES},
            "3 as the length of the axis ap, but ap_positions",
        ),
    ],
)
def test_a_file_that_cannot_be_placed_is_refused_with_what_was_found(tmp_path, arrays, keys, message):
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "h.npz", **keys)


def test_every_receiver_trains_on_dead_links_and_the_unreachable_device_is_named_once(tmp_path, caplog):
    h = H.copy()
    h[2] = h[0, 1] = h[5, 2] = 0
    np.savez(tmp_path / "h.npz", h=h, device_positions=np.arange(18).reshape(6, 3), ap_positions=np.eye(3))
    schemes = (
        "level1 level1-lsfd level2 level3 cellular level3-balanced level3-plus user-centric zero-forcing "
    )
    schemes += "maximum-ratio truncated-inversion uniform-forcing one-bit blind digital"
    out = run_experiment(
        on_file(tmp_path / "h.npz", f"schemes={schemes.split()}", "save_models=false"),
        tmp_path / "out",
        workers=1,
    )
    metrics = read_metrics(out)
    assert set(metrics["status"]) == {"ok"} and np.isfinite(metrics[["mse_predicted", "energy_joules"]]).all(
        axis=None
    )
    assert caplog.text.count("have no link, and are never heard: 2.") == 1
    assert {"path-gains.png", "map.png", "air.png", "energy.png"} <= {
        each.name for each in (out / "figures").iterdir()
    }
    assert not (out / "figures/network.png").exists()


@pytest.mark.usefixtures("no_report")
def test_a_files_contents_count_in_a_resume_and_not_its_place(tmp_path):
    for name, h in (("a.npy", H), ("moved.npy", H), ("other.npy", 2 * H)):
        np.save(tmp_path / name, h)
    blocks = "radio.block_symbols=40"
    whole = run_experiment(on_file(tmp_path / "a.npy", blocks), tmp_path / "whole", workers=1)
    run_experiment(on_file(tmp_path / "a.npy", blocks, "rounds=1"), out := tmp_path / "out", workers=1)
    with pytest.raises(InputError, match=r"other.npy: it has changed since"):
        run_experiment(on_file(tmp_path / "other.npy", blocks), out, resume=True)
    run_experiment(on_file(tmp_path / "moved.npy", blocks), out, workers=1, resume=True)
    assert_same_metrics(read_metrics(whole), read_metrics(out))


def test_a_worker_refuses_a_file_that_was_changed_during_the_run(tmp_path):
    np.save(tmp_path / "h.npy", H)
    job, first = plan_jobs(on_file(tmp_path / "h.npy", "schemes=level3"))[0], Workspace()
    first.channel_file(job)
    np.save(tmp_path / "h.npy", 2 * H)
    with pytest.raises(InputError, match="was changed during the run"):
        Workspace(first.sources).channel_file(job)


@pytest.mark.usefixtures("no_report")
def test_what_a_file_cannot_do_is_said_before_training(tmp_path, caplog):
    np.save(path := tmp_path / "h.npy", 1e6 * H)
    with pytest.raises(InputError, match="6 device positions, and the groups have 11 devices"):
        run_experiment(on_file(path, "groups.wine.devices=9"), tmp_path / "out")
    with pytest.raises(InputError, match="the channel file gives the network"):
        run_experiment(on_file(path, "sweep.network.aps=[4, 9]"), tmp_path / "out")
    run_experiment(on_file(path, "rounds=1"), tmp_path / "out", workers=1)
    assert "may be in a receiver's own units" in caplog.text


@pytest.mark.usefixtures("no_report")
def test_the_example_model_is_swept_by_its_options_and_checked_in_a_resume(tmp_path):
    (file := tmp_path / "mine.py").write_text((ROOT / "examples/own_channel/channel.py").read_text())
    swept = experiment(
        {"model": f"{file}:nakagami"},
        "sweep.channel.options.m=[0.5, 50]",
        "rounds=20",
        "schemes=blind",
        "network.aps=1",
    )
    errors = (
        read_metrics(run_experiment(swept, tmp_path / "out", workers=1))
        .groupby("channel.options.m")["gain"]
        .std()
    )
    assert errors[0.5] > errors[50]
    file.write_text(file.read_text() + "# edited")
    with pytest.raises(InputError, match=r"mine.py: it has changed"):
        run_experiment(swept, tmp_path / "out", resume=True)


def test_a_users_own_server_takes_a_channel_too(tmp_path):
    def measures(channel):
        strategy, before = OtAStrategy(channel=channel), {"w": np.zeros(500, np.float32)}
        layout, rng = strategy.layout(before), np.random.default_rng(0)
        uplink = strategy.connect(layout, 2)
        downlink = uplink.downlink(0, 1, before)
        uploads = [uplink.encode(k, {"w": rng.standard_normal(500, np.float32)}, 1, downlink) for k in (0, 1)]
        return strategy.aggregate_fit(1, before, uploads)[1]

    np.save(tmp_path / "h.npy", H[:2] * np.reshape([1, 0], (2, 1, 1, 1)))
    one_dead = measures({"model": "file", "path": tmp_path / "h.npy", "axes": AXES})
    assert one_dead["devices"] == 1 and one_dead["gain"] == pytest.approx(1, abs=0.07)
    assert measures(lambda scene, rng: np.zeros((2, 64, 4, 4)))["devices"] == 0
    assert measures("rician") == measures(Channel("rician")) != measures(None)
