"""An app's plan: the route that each array of its replies takes, and whether it is a model or a change.

The kind matters because of the array's *base*. With `payload: update` a device sends the array less its
base, and a round that is lost gives the base. For a model, the base is the array that the server has sent.
For a change, it is zero.
"""

import logging
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from flower_ota.channel.arrays import AnyArray, BoolArray
from flower_ota.channel.checks import InputError
from flower_ota.channel.scheme import Scheme
from flower_ota.strategies.apps import evidence
from flower_ota.strategies.apps.infinities import Infinities, entries_not_finite
from flower_ota.strategies.apps.rules import AIR, CHANGE, FROZEN, MODEL, SIDE, Rules
from flower_ota.strategies.layout import Arrays, Layout

logger = logging.getLogger("flower_ota")

# An array with fewer entries shows too little of its kind, and takes that of its neighbours.
_FEWEST_TELLING_ENTRIES = 16
# Numbers that pass exactly get a warning if they are at least so many, and more than this share of a reply.
_FEWEST_EXACT_SCALARS = 64
_LARGE_SHARE = 0.1
_MOST_NAMES_LISTED = 4
_KINDS_IN_WORDS = {
    MODEL: "a model",
    CHANGE: "a change",
    None: "a model or a change, which later rounds will show",
}

Shape = tuple[int, ...]
# The index of an exchange within its round, and an array's name and shape.
_ArrayKey = tuple[int, str, Shape]


def entries(shapes: Mapping[str, Shape]) -> int:
    """Return how many numbers arrays of these shapes hold."""
    return sum(map(math.prod, shapes.values()))


def _listed(names: Collection[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES_LISTED} more" if len(names) > _MOST_NAMES_LISTED else ""
    return ", ".join(f"'{name}'" for name in list(names)[:_MOST_NAMES_LISTED]) + more


class UploadPlan:
    """What has been settled about one app's replies in the course of one job.

    Attributes:
        rules: What the user has said.
        prefix: The place of the user's keys, such as `groups.app.`, for messages.
        is_quiet: Whether warnings are held back, as in a trial round.
        exchange: The index of the present exchange within its round.
        expects_models: Whether the loop and the strategy are Flower's own, whose replies are models.
        kinds: The kind of each array that the last exchange had on the air, or None if it is unclear.
    """

    def __init__(self, rules: Rules | None = None, prefix: str = "") -> None:
        self.rules = rules or Rules()
        self.prefix = prefix
        self.is_quiet = False
        self.exchange = 0
        self.expects_models = False
        self.kinds: dict[str, str | None] = {}
        self._routes: dict[tuple[str, Shape], str] = {}
        self._first_layout: Layout | None = None
        self._first_infinities: dict[str, BoolArray] = {}
        self._warned: set[tuple[str, str]] = set()

        # The evidence for the kinds: what earlier replies have shown, and what the server made of them.
        self._kind_by_replies: dict[_ArrayKey, str] = {}
        self._kind_by_server: dict[_ArrayKey, str] = {}
        self._last_exchange: tuple[int, Arrays, Arrays] = (
            0,
            {},
            {},
        )  # Its index, what was sent, its average.
        # Where the server has just moved an array away from 0, a second change may look like a model.
        self._was_zero: set[_ArrayKey] = set()
        self._doubtful: set[str] = set()

    def warn(self, key: str, text: str, cause: str = "") -> None:
        """Give a warning about a key, unless that key has had one for the same cause."""
        if (key, cause) not in self._warned and not self.is_quiet:
            self._warned.add((key, cause))
            logger.warning("%s%s: %s", self.prefix, key, text)

    def layout(self, reply: Arrays, sent: Arrays, known: Layout | None = None) -> Layout:
        """Sort a reply's arrays by route: as the user says, else as in `known`, else by how they look.

        A route is settled when an array is first seen, since Flower's average turns counters into floats.
        """
        if any((name, array.shape) not in self._routes for name, array in reply.items()):
            self._settle_routes(reply, sent, known)
        shapes: dict[str, dict[str, Shape]] = {AIR: {}, SIDE: {}, FROZEN: {}}
        for name, array in reply.items():
            shapes[self._routes[name, array.shape]][name] = array.shape
        if not entries(shapes[AIR]):
            raise InputError(
                f"on_air: no array of a training reply would go over the air, since {_listed(reply)} count "
                "as buffers (counters and statistics) or as frozen. List the arrays that are trained in "
                "on_air."
            )
        return Layout(shapes[AIR], shapes[SIDE], shapes[FROZEN])

    def _settle_routes(self, reply: Arrays, sent: Arrays, known: Layout | None) -> None:
        sent_counterparts = evidence.counterparts(reply, sent)
        if known:
            routes = dict.fromkeys(known.side, SIDE) | dict.fromkeys(known.frozen, FROZEN)
        else:
            routes = dict.fromkeys(evidence.buffers_in(reply, sent_counterparts), SIDE)
        routes |= self.rules.routes(list(reply), list(sent))
        for name, array in reply.items():
            if array.dtype.kind not in "biuf":
                raise InputError(
                    f"model: '{name}' has the type {array.dtype}, but only real numbers can be sent. Store "
                    "it as one or more real arrays."
                )
            self._routes.setdefault((name, array.shape), routes.get(name, AIR))
        self._first_infinities = entries_not_finite(sent_counterparts) | self._first_infinities

    def infinities(self, sent: Arrays, layout: Layout) -> Infinities:
        """Return the constant entries of `sent` that are not finite. It has the names of the replies."""
        return Infinities(sent, self._first_infinities, layout)

    def check_scheme(self, scheme: Scheme, layout: Layout) -> None:
        """Refuse an encoding that would mistake one exchange's arrays for another's."""
        self._first_layout = self._first_layout or layout
        if (scheme.encoding or scheme.parts > 1) and (self.exchange or layout != self._first_layout):
            raise InputError(
                f"{'encoding' if scheme.encoding else 'keep'}: it needs the same arrays exactly once in "
                "every round, but this app sends different arrays in different rounds, or sends twice in a "
                "round. Leave the key out."
            )

    def frozen_value(self, name: str, reply: AnyArray, sent: Arrays) -> AnyArray:
        """Return what the server has in place of a frozen array. `sent` has the reply's counterparts."""
        is_change = self.rules.replies == CHANGE or (self.rules.replies == "auto" and not reply.any())
        if not is_change and name not in sent:
            raise InputError(
                f"frozen: the server does not send '{name}' to the devices, so it has no copy to use in "
                "place of theirs. Take that array out of frozen."
            )
        value = np.zeros_like(reply) if is_change else sent[name].astype(reply.dtype, copy=False)
        if not np.allclose(reply, value, rtol=1e-5, atol=0, equal_nan=True):
            self.warn(
                FROZEN,
                f"the devices change '{name}', and that is thrown away, since frozen arrays are not sent. If "
                "the array is meant to be trained, take it out of frozen.",
            )
        return value

    def bases(self, replies: Sequence[Arrays], sent: Arrays, layout: Layout) -> Arrays:
        """Settle the kind of each array in an exchange, and return its base. `sent` has the counterparts."""
        if self.rules.replies != "auto":
            self.kinds = dict.fromkeys(layout.air, self.rules.replies)
        elif self.expects_models:
            self.kinds = dict.fromkeys(layout.air, MODEL)
        else:
            self.kinds = self._inferred_kinds(replies, sent, layout)
        bases = {}
        for name, array in replies[0].items():
            if name in layout.frozen:
                bases[name] = self.frozen_value(name, array, sent)
            elif name in sent and self.kinds.get(name, self.rules.replies) != CHANGE:
                bases[name] = sent[name].astype(array.dtype, copy=False)
            else:
                bases[name] = np.zeros_like(array)
        if self._first_layout is None:
            self._warn_of_untrained(replies, bases, layout)
        return bases

    def _inferred_kinds(
        self, replies: Sequence[Arrays], sent: Arrays, layout: Layout
    ) -> dict[str, str | None]:
        """The server's last step is the best evidence. Then come an array's numbers, and its neighbours."""
        pairs = {name: (_mean(name, replies), sent[name]) for name in layout.air if name in sent}
        evident: dict[str, str] = {}
        self._doubtful = set()
        for name, (mean, sent_array) in pairs.items():
            key = self.exchange, name, mean.shape
            is_telling = mean.size >= _FEWEST_TELLING_ENTRIES
            by_numbers = evidence.kind_of_reply([(mean, sent_array)]) if is_telling else None
            if by_numbers == CHANGE and evidence.is_far_smaller(mean, sent_array):
                self._kind_by_server.pop(key, None)
            if by_numbers == MODEL and key in self._was_zero:
                self._doubtful.add(name)
            elif kind := self._kind_by_server.get(key) or by_numbers:
                evident[name] = kind

        # An array without evidence keeps its earlier kind, or takes that of the nearest array before it.
        nearest = next(iter(evident.values()), None) or evidence.kind_of_reply(pairs.values())
        kinds: dict[str, str | None] = {}
        for name, shape in layout.air.items():
            key = self.exchange, name, shape
            nearest = evident.get(name, nearest)
            kind = evident.get(name) or self._kind_by_replies.get(key) or nearest
            if name not in sent:  # Nothing was sent from which it could differ.
                kind = CHANGE
            elif key in self._was_zero and name not in evident:
                if not evident and kind != CHANGE:
                    self._doubtful.add(name)
                elif kind == MODEL:  # Its neighbours agree.
                    self._doubtful.discard(name)
            elif kind and sent[name].any():
                self._kind_by_replies[key] = kind
            kinds[name] = kind
        return kinds

    def _warn_of_untrained(self, replies: Sequence[Arrays], bases: Arrays, layout: Layout) -> None:
        untrained = {
            name: shape
            for name, shape in layout.air.items()
            if all(evidence.are_equal(reply[name], bases[name]) for reply in replies)
        }
        if 0 < len(untrained) < len(layout.air):
            self.warn(
                FROZEN,
                f"no device has changed {_listed(untrained)}, yet these {entries(untrained):,} of "
                f"{layout.length:,} entries take air time and gather noise. If they are never trained, "
                "name them in frozen.",
            )

    def note_average(self, sent: Arrays, average: Arrays, is_lost: bool) -> None:
        """Keep what the server gets, to see what it makes of it. A lost round must have a known base."""
        unclear = [name for name, kind in self.kinds.items() if kind is None and sent[name].any()]
        unclear += sorted(self._doubtful.intersection(self.kinds).difference(unclear))
        if is_lost and unclear:
            raise InputError(
                "replies: no upload has arrived in this round, and it is not clear whether "
                f"{_listed(unclear)} holds a model, which would stay as it was, or a change to the model, "
                "which would be 0. Set replies to model or change."
            )
        self._last_exchange = self.exchange, sent, average

    def note_broadcast(self, broadcast: Arrays, expects_models: bool) -> bool:
        """Learn from the arrays with which an exchange begins, and tell whether they are the last average."""
        exchange, sent, average = self._last_exchange
        self._last_exchange = (0, {}, {})
        self.expects_models = expects_models
        if expects_models:
            return True
        next_sent = evidence.counterparts(average, broadcast)
        names = [name for name in self.kinds if name in sent and name in next_sent]
        for name in names:
            key = exchange, name, average[name].shape
            self._was_zero.discard(key)
            if not sent[name].any():
                self._was_zero.add(key)
            if kind := evidence.kind_by_server(sent[name], average[name], next_sent[name]):
                self._kind_by_server[key] = kind
        if not names or not len(next_sent) == len(average) == len(broadcast):
            return False
        return all(evidence.is_adopted(sent[name], average[name], next_sent[name]) for name in names)

    def warn_of_exact(self, scalars: int, on_air: int, where: str) -> None:
        """Warn if a large share of a reply passes exactly, beside the `on_air` entries of an upload."""
        if scalars >= _FEWEST_EXACT_SCALARS and scalars > _LARGE_SHARE * (scalars + on_air):
            self.warn(
                AIR,
                f"{scalars:,} numbers of {where} reach the server without error, while {on_air:,} go over "
                "the air. They bypass the simulated channel, and are counted in side_channel_scalars. To "
                "send them over the air, put them into the ArrayRecord of a training reply, and name them "
                "in on_air.",
            )

    def text(self, layout: Layout, other_scalars: int) -> str:
        """Return the plan in words. A reply has `other_scalars` numbers outside its arrays."""
        names_by_kind = {
            words: names
            for kind, words in _KINDS_IN_WORDS.items()
            if (names := [name for name in layout.air if self.kinds.get(name) == kind])
        }
        kinds = [f"{words} ({_listed(names)})" for words, names in names_by_kind.items()]
        weights = "the strategy's own" if self.rules.weights == "auto" else self.rules.weights
        lines = [
            f"Plan for {self.prefix.rstrip('.') or 'over_the_air'}, for each training reply:",
            f"  it holds       {'; '.join(kinds if len(kinds) > 1 else names_by_kind)}",
            f"  weights        {weights}",
        ]
        routes = {"over the air": layout.air, "side channel": layout.side, "not sent": layout.frozen}
        for route, shapes in routes.items():
            listing = f": {_listed(shapes)}" if shapes else ""
            lines.append(f"  {route:<15}{entries(shapes):,} entries{listing}")
        lines.append(f"  other records  {other_scalars:,} numbers, on the side channel")
        return "\n".join(lines)


def _mean(name: str, replies: Sequence[Arrays]) -> AnyArray:
    """Return an array's mean over the replies in which it is finite, or else the first reply's."""
    arrays = [reply[name] for reply in replies if np.isfinite(reply[name]).all()] or [replies[0][name]]
    return np.asarray(sum(arrays, np.zeros(arrays[0].shape)) / len(arrays))
