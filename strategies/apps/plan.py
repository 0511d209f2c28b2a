"""An app's plan: the way that each array of its replies takes, and whether it is a model or a change."""

import logging
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.scheme import Scheme
from flower_ota.strategies.apps import evidence
from flower_ota.strategies.apps.rules import AIR, CHANGE, FROZEN, MODEL, SIDE, Rules
from flower_ota.strategies.layout import Arrays, Layout

logger = logging.getLogger("flower_ota")

# An array of fewer entries says too little of its own kind, and follows its neighbours.
_TELLING_ENTRIES = 16
_LARGE_SHARE, _FEW_SCALARS, _LISTED = 0.1, 64, 4

_Key = tuple[int, str, tuple[int, ...]]


def entries(shapes: Iterable[tuple[int, ...]]) -> int:
    """Return how many numbers arrays of these shapes hold."""
    return sum(map(math.prod, shapes))


def _listed(names: Collection[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(f"'{name}'" for name in list(names)[:_LISTED]) + more


class Plan:
    """One app's plan through one job. `prefix` is the place of its keys, such as `groups.app.`.

    A device sends an array less its base, and a round that is lost gives the base. That is the sent array
    for a model, and zero for a change.
    """

    def __init__(self, rules: Rules | None = None, prefix: str = "") -> None:
        self.rules, self.prefix = rules or Rules(), prefix
        self.is_quiet = False
        self.exchange = 0  # within the round
        self.expects_models = False  # Flower's own loop and strategy take the average for the next model
        self.kinds: dict[str, str | None] = {}  # of the last exchange's arrays on the air
        self._ways: dict[tuple[str, tuple[int, ...]], str] = {}
        self._by_replies: dict[_Key, str] = {}
        self._by_server: dict[_Key, str] = {}
        self._from_zero: set[_Key] = set()  # arrays that the server has sent as 0 until the last exchange
        self._doubtful: set[str] = set()
        self._last: tuple[int, Arrays, Arrays] = (0, {}, {})
        self._first_layout: Layout | None = None
        self._warned: set[str] = set()

    def warn(self, key: str, text: str) -> None:
        """Give one warning for each key."""
        if key not in self._warned and not self.is_quiet:
            self._warned.add(key)
            logger.warning("%s%s: %s", self.prefix, key, text)

    def layout(self, reply: Arrays, sent: Arrays, known: Layout | None = None) -> Layout:
        """Return each array's way: the user's word, else that of the `known` layout, else what it shows.

        That is settled when an array is first seen, since Flower's average turns counters into floats.
        """
        if any((name, array.shape) not in self._ways for name, array in reply.items()):
            buffers = evidence.buffers_in(reply, evidence.counterparts(reply, sent))
            ways = {name: SIDE if name in buffers else AIR for name in reply}
            if known:
                ways = dict.fromkeys(reply, AIR) | dict.fromkeys(known.side, SIDE)
                ways |= dict.fromkeys(known.frozen, FROZEN)
            ways |= self.rules.ways(list(reply), list(sent))
            for name, array in reply.items():
                if array.dtype.kind not in "biuf":
                    raise InputError(
                        f"model: '{name}' holds {array.dtype}, but symbols are real. Store it as real arrays."
                    )
                self._ways.setdefault((name, array.shape), ways[name])
        air, side, frozen = (
            {name: each.shape for name, each in reply.items() if self._ways[name, each.shape] == way}
            for way in (AIR, SIDE, FROZEN)
        )
        if not entries(air.values()):
            raise InputError(
                f"on_air: no array of a training reply would go over the air, since {_listed(reply)} count "
                "as buffers or as frozen. Name those that are trained in on_air."
            )
        return Layout(air, side, frozen)

    def check_scheme(self, scheme: Scheme, layout: Layout) -> None:
        """Refuse an encoding that would take one exchange's arrays for another's."""
        self._first_layout = self._first_layout or layout
        if (scheme.encoding or scheme.parts > 1) and (self.exchange or layout != self._first_layout):
            raise InputError(
                f"{'encoding' if scheme.encoding else 'keep'}: it follows one vector from round to round, "
                "but this app sends other arrays in other rounds, or twice in a round. Leave it out."
            )

    def unsent(self, name: str, reply: AnyArray, before: Arrays) -> AnyArray:
        """Return what the server has in place of a frozen array."""
        is_change = self.rules.replies == CHANGE or (self.rules.replies == "auto" and not reply.any())
        if not is_change and name not in before:
            raise InputError(f"frozen: the server sends no '{name}', so it must come back. Leave it out.")
        value = np.zeros_like(reply) if is_change else before[name].astype(reply.dtype, copy=False)
        if not np.allclose(reply, value, rtol=1e-5, atol=0):
            self.warn(FROZEN, f"the devices change '{name}', and that is thrown away, since it is not sent.")
        return value

    def bases(self, replies: Sequence[Arrays], sent: Arrays, layout: Layout) -> Arrays:
        """Settle what each array of an exchange's replies is, and return its base."""
        first = replies[0]
        before = evidence.counterparts(first, sent)
        self.kinds = self._kinds(replies, before, layout)
        bases = {}
        for name, array in first.items():
            if name in layout.frozen:
                bases[name] = self.unsent(name, array, before)
            elif name in before and self.kinds.get(name, self.rules.replies) != CHANGE:
                bases[name] = before[name].astype(array.dtype, copy=False)
            else:
                bases[name] = np.zeros_like(array)
        if self._first_layout is None:
            self._note_untrained(replies, bases, layout)
        return bases

    def _kinds(self, replies: Sequence[Arrays], before: Arrays, layout: Layout) -> dict[str, str | None]:
        """The server's own last step tells most surely. Then come an array's numbers, and its neighbours'."""
        if self.rules.replies != "auto" or self.expects_models:
            return dict.fromkeys(layout.air, MODEL if self.rules.replies == "auto" else self.rules.replies)
        pairs = {name: (_mean(name, replies), before[name]) for name in layout.air if name in before}
        own: dict[str, str] = {}
        self._doubtful = set()
        for name, (mean, sent) in pairs.items():
            key = self.exchange, name, mean.shape
            shown = evidence.kind_of_reply([(mean, sent)]) if mean.size >= _TELLING_ENTRIES else None
            if shown == CHANGE and evidence.is_far_smaller(mean, sent):
                self._by_server.pop(key, None)
            if shown == MODEL and key in self._from_zero:  # a second change may just resemble the first
                self._doubtful.add(name)
            elif kind := self._by_server.get(key) or shown:
                own[name] = kind
        nearest = next(iter(own.values()), None) or evidence.kind_of_reply(pairs.values())
        kinds: dict[str, str | None] = {}
        for name, shape in layout.air.items():
            key = self.exchange, name, shape
            nearest = own.get(name, nearest)
            kinds[name] = own.get(name) or self._by_replies.get(key) or nearest
            if name not in before:  # nothing was sent from which it could differ
                kinds[name] = CHANGE
            elif key in self._from_zero and name not in own:
                if not own and kinds[name] != CHANGE:
                    self._doubtful.add(name)
                elif kinds[name] == MODEL:  # its neighbours agree
                    self._doubtful.discard(name)
            elif (kind := kinds[name]) and before[name].any():
                self._by_replies[key] = kind
        return kinds

    def _note_untrained(self, replies: Sequence[Arrays], bases: Arrays, layout: Layout) -> None:
        same = [
            name for name in layout.air if all(np.array_equal(each[name], bases[name]) for each in replies)
        ]
        if same and len(same) < len(layout.air):
            self.warn(
                FROZEN,
                f"no device has changed {_listed(same)}, yet these "
                f"{entries(map(layout.air.__getitem__, same)):,} "
                f"of {layout.length:,} entries take air time and gather noise. If they are never trained, "
                "name them in frozen.",
            )

    def note_average(self, sent: Arrays, average: Arrays, is_lost: bool) -> None:
        """Keep what the server gets, to see what it makes of it. A lost round must have a known base."""
        before = evidence.counterparts(average, sent)
        unclear = [name for name, kind in self.kinds.items() if kind is None and before[name].any()]
        unclear += sorted(self._doubtful.intersection(self.kinds).difference(unclear))
        if is_lost and unclear:
            raise InputError(
                f"replies: nothing of this round has arrived, and it is not clear whether {_listed(unclear)} "
                "is "
                "a model, which then stays, or a change, which is then 0. Set replies to model or change."
            )
        self._last = self.exchange, before, average

    def note_next(self, sent: Arrays) -> bool:
        """Learn from what the server sends next, and tell whether that is just the last average."""
        (exchange, before, average), self._last = self._last, (0, {}, {})
        if self.expects_models:
            return True
        after = evidence.counterparts(average, sent)
        names = [name for name in self.kinds if name in before and name in after]
        for name in names:
            key = exchange, name, average[name].shape
            self._from_zero.discard(key)
            if not before[name].any():
                self._from_zero.add(key)
            if kind := evidence.kind_by_server(before[name], average[name], after[name]):
                self._by_server[key] = kind
        is_whole = len(after) == len(average) == len(sent) and bool(names)
        return is_whole and all(evidence.is_adopted(before[k], average[k], after[k]) for k in names)

    def note_exact(self, scalars: int, on_air: int, where: str) -> None:
        """Warn if a large share of a reply passes exactly."""
        if scalars >= _FEW_SCALARS and scalars > _LARGE_SHARE * (scalars + on_air):
            self.warn(
                AIR,
                f"{scalars:,} numbers of {where} pass exactly, beside {on_air:,} that go over the air. They "
                "count in side_channel_scalars and feel no channel. To send them, put them into the "
                "ArrayRecord of a training reply, and name them in on_air.",
            )

    def text(self, layout: Layout, in_records: int) -> str:
        """Return the plan in words. A reply has `in_records` numbers outside its arrays."""
        words: Mapping[str | None, str] = {
            MODEL: "a model",
            CHANGE: "a change",
            None: "a model or a change, which later rounds will show",
        }
        by_kind = {kind: [name for name in layout.air if self.kinds.get(name) == kind] for kind in words}
        parts = [f"{words[kind]} ({_listed(names)})" for kind, names in by_kind.items() if names]
        held = next(words[kind] for kind in words if by_kind[kind]) if len(parts) == 1 else "; ".join(parts)
        weights = "the strategy's own" if self.rules.weights == "auto" else self.rules.weights
        lines = [
            f"Plan for {self.prefix.rstrip('.') or 'over_the_air'}, for each training reply:",
            f"  it holds       {held}",
            f"  weights        {weights}",
        ]
        ways = (("over the air", layout.air), ("side channel", layout.side), ("not sent", layout.frozen))
        for way, shapes in ways:
            lines.append(
                f"  {way:<15}{entries(shapes.values()):,} entries"
                + (f": {_listed(shapes)}" if shapes else "")
            )
        lines.append(f"  other records  {in_records:,} numbers, on the side channel")
        return "\n".join(lines)


def _mean(name: str, replies: Sequence[Arrays]) -> AnyArray:
    finite = [each[name] for each in replies if np.isfinite(each[name]).all()] or [replies[0][name]]
    total = np.zeros(finite[0].shape)
    for array in finite:
        total += array
    return total / len(finite)
