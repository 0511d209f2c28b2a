"""Placeholders that would take without end to fill in, and those that must still work."""

import pytest
from omegaconf import OmegaConf

from flower_ota import InputError, load_config


def config(**options):
    channel = {"model": "own.py:model", "options": options}
    return {"groups": {"a": {"task": "wine"}}, "channel": channel}


def ladder(first, step, steps=12):
    """Return options of which each is `step` of the name of the one before it."""
    return {"s0": first} | {f"s{n + 1}": step(f"channel.options.s{n}") for n in range(steps)}


@pytest.mark.parametrize(
    "options",
    [
        ladder("ab", lambda key: f"${{{key}}}" * 8),
        ladder("", lambda key: f"${{{key}}}" * 8),
        ladder("a" * 200_000, lambda key: f"${{{key}}}" * 8, steps=1),
        ladder(1, lambda key: [f"${{{key}}}"] * 8),
        ladder(1, lambda key: dict.fromkeys("abcdefgh", f"${{{key}}}")),
        ladder([0] * 2000, lambda key: [f"${{{key}}}"] * 60, steps=1),
        ladder("ab", lambda key: f"${{oc.select:{key},none}}" * 8),
        ladder("ab", lambda key: f"${{channel.${{.word}}.{key.rpartition('.')[2]}}}" * 8)
        | {"word": "options"},
        {"many": "${rounds}" * 5000},
        {"deep": "${" * 400 + "rounds" + "}" * 400},
        {"deep": "${oc.decode:" + "[" * 400 + "]" * 400 + "}"},
        {"deep": "${oc.decode:'}}'," * 400 + "1" + "}" * 400},
    ],
)
def test_a_placeholder_over_a_limit_is_refused_by_its_key(options):
    with pytest.raises(InputError, match=r"channel\.options\.\w+.*: .* the limit of"):
        load_config(config(**options))


def test_the_limits_hold_in_the_larger_config_around_an_experiment():
    steps = {f"s{n + 1}": f"${{s{n}}}" * 8 for n in range(12)}
    whole = OmegaConf.create({"s0": "ab", **steps, "experiment": config(text="${s12}")})
    with pytest.raises(InputError, match=r"channel.options.text: .* the limit of"):
        load_config(whole.experiment)


def test_a_long_chain_is_refused_though_it_has_no_circle_to_show():
    options = {f"s{n}": f"${{channel.options.s{n + 1}}}${{channel.options.s{n + 2}}}" for n in range(300)}
    with pytest.raises(InputError, match=r"channel.options.s0: .* too many other keys"):
        load_config(config(**options, s300="a", s301="b"))


def test_placeholders_within_the_limits_are_filled_in():
    options = ladder("ab", lambda key: f"${{{key}}}" * 3, steps=4)
    options |= {"each": ["${seed}"] * 1200, "name": "rounds", "nested": "${${channel.options.name}}"}
    filled = load_config(config(**options)).channel.options
    assert (filled["s4"], filled["each"], filled["nested"]) == ("ab" * 81, [0] * 1200, 500)
