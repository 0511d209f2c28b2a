"""The settings of docs/experiments.md: other people's, in their own terms, and the LoRA example."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch

from flower_ota import InputError, load_config
from flower_ota.tasks.image_sets import IMAGE_SETS
from tests.helpers import ROOT, image_files, learners_of, train, train_one, write_files


def rows_of(experiment):
    return pd.DataFrame(train(experiment).rows)


@pytest.mark.parametrize("power", [0.01, 0.1, 1])
def test_lasers_cases_add_the_noise_of_its_power(tmp_path, power):
    write_files(tmp_path / "MNIST/raw", image_files(IMAGE_SETS["mnist"], count=64))
    sizes = "groups.mnist={samples_per_device: 4, batch_size: 4}"
    experiment = load_config(
        "studies/others", [f"case=LASER {power}", "rounds=1", sizes, f"data_dir={tmp_path}"]
    )
    [learner] = learners_of(experiment)
    models = [learner.layout.flatten(train_one(learner, k, learner.initial, 1)[0]) for k in range(16)]
    longest = np.linalg.norm(models - learner.layout.flatten(learner.initial), axis=1).max()
    assert rows_of(experiment)["mse_measured"][0] == pytest.approx(longest**2 / 16**2 / power, rel=0.05)


def test_yangs_case_keeps_all_devices_just_where_3_db_is_feasible():
    words = ["case=Yang 4", "cases.Yang 4.rounds=20"]
    selected = rows_of(load_config("studies/others", words))
    everyone = rows_of(load_config("studies/others", [*words, "schemes.selection.mse_target_db=null"]))
    is_feasible = everyone["mse_predicted"] / (everyone["signal_power"] / 20) <= 10**0.3
    assert 0 < is_feasible.mean() < 1 and is_feasible.equals(selected["devices"] == 20)


def test_zhus_case_is_received_at_the_snr_of_its_formula():
    rows = rows_of(load_config("studies/others", ["case=Zhu", "cases.Zhu.rounds=40"])).query("devices == 1")
    fading = np.geomspace(-np.log(0.9), 50, 10_000)
    snr = 0.1 / 1000 / 100**3 / np.trapezoid(np.exp(-fading) / fading, fading) / 1e-11
    assert rows["signal_power"].sum() / rows["mse_measured"].sum() == pytest.approx(snr, rel=0.03)


@pytest.fixture
def lora(tmp_path, monkeypatch):
    """Return the example's config, on a tiny random encoder and queries that one word gives away."""
    pytest.importorskip("peft")
    from transformers import BertConfig, BertModel, BertTokenizer

    clues = {"lost": "card_gone", "fee": "extra_charge", "pin": "new_code"}
    fillers = ["my", "the", "is", "why", "help", "please"]
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *clues, *fillers]
    words += "_".join(clues.values()).split("_")
    (folder := tmp_path / "model").mkdir()
    (folder / "vocab.txt").write_text("\n".join(words))
    BertTokenizer.from_pretrained(folder).save_pretrained(folder)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2, "num_hidden_layers": 4}
        BertModel(BertConfig(vocab_size=len(words), **sizes)).save_pretrained(folder)

    rng = np.random.default_rng(0)
    for part in ("train", "test"):
        queries = [
            (", ".join([*rng.choice(fillers, rng.integers(3)), clue]), clues[clue]) for clue in [*clues] * 20
        ]
        pd.DataFrame(queries, columns=["text", "category"]).to_csv(tmp_path / f"{part}.csv", index=False)
    monkeypatch.setenv("BANKING77", str(tmp_path))

    example = shutil.copytree(ROOT / "examples/lora", tmp_path / "lora")
    code = (example / "banking.py").read_text()
    name = '"sentence-transformers/all-MiniLM-L6-v2"'
    assert name in code
    (example / "banking.py").write_text(code.replace(name, repr(str(folder))))
    return example / "config.yaml"


def test_the_lora_example_learns_with_only_its_adapters_on_the_air(lora):
    group = "groups.banking={devices: 2, learning_rate: 0.01}"
    experiment = load_config(lora, ["schemes=-20 dBm", group])
    [learner], state = learners_of(experiment), train(experiment)
    changed = [name for name, array in state.models[0].items() if (array != learner.initial[name]).any()]
    assert changed and all("lora_" in name for name in changed)
    adapters = 3 * 4 * (4 * (16 + 16) + 2 * (16 + 32))  # layers × rank × each matrix's inputs and outputs
    last = state.rows[-1]
    assert (last["downlink_scalars"], last["channel_uses"]) == (adapters, adapters + 2)
    assert last["side_channel_scalars"] == 2 * 3
    assert learner.evaluate(learner.initial)["accuracy"] < 0.7 and last["test_accuracy"] > 0.95


def test_the_lora_example_says_where_its_data_is_found(lora):
    (lora.parents[1] / "train.csv").unlink()
    with pytest.raises(InputError, match=r"train.csv: it is missing. Clone"):
        learners_of(load_config(lora))
