"""The uplink that all groups share. It is the one way into the channel: see `Uplink.receive`."""

import logging
import weakref
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from flower_ota.channel import subgroups
from flower_ota.channel.arrays import BoolArray, FloatArray, Vector, from_db
from flower_ota.channel.design.choose import stopped_too_soon
from flower_ota.channel.exchange import Exchange, Reception, Schedule, shares
from flower_ota.channel.ledger import Ledger, Status
from flower_ota.channel.link.analogue import analogue_link
from flower_ota.channel.link.digital import digital_link
from flower_ota.channel.link.fsk import fsk_link
from flower_ota.channel.link.qam import RANGE_NUMBERS, qam_link
from flower_ota.channel.link.side_channel import DigitalSideChannel, count_new_numbers
from flower_ota.channel.link.unreported import unreported_link
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.privacy import privacy_loss
from flower_ota.channel.receive.fronthaul import Fronthaul
from flower_ota.channel.scenario import Scenario
from flower_ota.channel.schedule.choosing import RoundScheduler
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.validation import check_channels, check_settings

logger = logging.getLogger("flower_ota")

_MEAN_AND_DEVIATION = 2

Link = Callable[[Exchange, Sounding, JobMemory], Reception]
# The link for each value of the scheme's keys `access` and `modulation`. Without them, it is the paper's.
LINKS: dict[str | None, Link] = {
    None: analogue_link,
    "mmse": digital_link,
    "tdma": digital_link,
    "qam": qam_link,
    "fsk": fsk_link,
}


class Uplink:
    """The radio from the devices to the server, for one trial of one scheme.

    It holds only caches. Whatever must outlive a round, such as the privacy account, is kept in the job's
    `memory`, which its methods are given.

    Attributes:
        scenario: The settings, the groups and the channel model.
        fronthaul: With `per-antenna` transmission, a meter of all that passes between the APs and the CPU.
    """

    def __init__(self, scenario: Scenario) -> None:
        check_settings(scenario)
        check_channels(scenario)
        self.scenario = scenario
        self.fronthaul = Fronthaul()
        self._scheduler = RoundScheduler(scenario)
        is_paid = scenario.scheme.side_channel == "digital"
        self._side_channel = DigitalSideChannel(scenario) if is_paid else None
        self._soundings: dict[tuple[int | None, int], Sounding] = {}
        self._receptions: weakref.WeakKeyDictionary[Exchange, Reception] = weakref.WeakKeyDictionary()
        self._warned: set[object] = set()

    def schedule(
        self,
        server_round: int,
        stream_counter: int,
        memory: JobMemory,
        groups: Collection[int] | None = None,
        busy: BoolArray | None = None,
        compute_seconds: FloatArray | None = None,
    ) -> Schedule:
        """Choose who takes part in a round, from these groups or from all. Call it once in a round.

        The devices marked in `busy`, (K,), are still training for an earlier round, and keep their places.
        `compute_seconds`, (K,), is how long each device's training takes.
        """
        active = range(len(self.scenario.groups)) if groups is None else groups
        return self._scheduler.choose(server_round, stream_counter, active, memory, busy, compute_seconds)

    def receive(self, exchange: Exchange, memory: JobMemory) -> Reception:
        """Send an exchange through the channel, and return each group's estimate of its weighted sum.

        All groups send at once, so the exchange is simulated only for the first group that asks. The other
        groups get the same reception.
        """
        if exchange not in self._receptions:
            reported = self._with_sent_reports(exchange, memory)
            reception = self._receive_subgroups(reported, memory)
            ledger = self._complete_ledger(reported, reception.ledger, memory)
            self._receptions[exchange] = replace(reception, ledger=ledger)
            self.note_spending(ledger, memory)
            self._warn_of_designs(exchange, self._receptions[exchange])
            self._warn_of_loud_symbols(exchange)
        return self._receptions[exchange]

    def note_spending(self, ledger: Ledger, memory: JobMemory) -> None:
        """Let the next round's scheduler know of the energies in a ledger. `receive` does so for its own."""
        self._scheduler.add_spending(ledger, memory)

    def with_app_scalars(
        self, exchange: Exchange, ledger: Ledger, by_group: Mapping[int, int], memory: JobMemory
    ) -> Ledger:
        """Return an exchange's ledger, with the numbers that Flower apps have sent beside their uploads."""
        scalars = np.array([by_group.get(group, 0) for group in range(len(self.scenario.groups))], float)
        if self._side_channel and scalars.any():
            sent = self._side_channel.send_app_scalars(scalars, exchange, memory)
            self.note_spending(sent, memory)
            ledger = ledger.followed_by(sent.waited_for(self.scenario.radio))
        return replace(ledger, app_scalars=scalars)

    def _with_sent_reports(self, exchange: Exchange, memory: JobMemory) -> Exchange:
        """Return the exchange whose reports count only the numbers that the side channel really carries."""
        reports = exchange.reports
        if not self.scenario.scheme.has_reports:
            return replace(exchange, reports=replace(reports, scalars=np.zeros(len(reports.group))))
        self._scheduler.remember(reports, memory)
        is_normalised = self.scenario.scheme.normalise
        scalars = (
            reports.scalars if is_normalised else reports.scalars - _MEAN_AND_DEVIATION * (reports.weight > 0)
        )
        if self._side_channel:
            scalars = count_new_numbers(reports, memory, with_statistics=is_normalised)
        if self.scenario.scheme.modulation == "qam":
            scalars = scalars + RANGE_NUMBERS * (reports.target > 0)
        return replace(exchange, reports=replace(reports, scalars=scalars))

    def _receive_subgroups(self, exchange: Exchange, memory: JobMemory) -> Reception:
        """With `subgroups`, send one subgroup after another and take the median. The paper has just one."""
        if self.scenario.scheme.subgroups == 1:
            return self._receive_turns(exchange, memory)
        parts = subgroups.split(exchange, self.scenario)
        receptions = [self._receive_turns(part, memory) for part in parts]
        return subgroups.median_reception(exchange, parts, receptions, self.scenario.scheme)

    def _receive_turns(self, exchange: Exchange, memory: JobMemory) -> Reception:
        """With `sharing: turns`, send one group after another. In the paper they all send together."""
        if not self.scenario.takes_turns:
            return self._transmit(exchange, memory)
        turns = []
        for group in range(len(self.scenario.groups)):
            schedule = exchange.schedule.among(self.scenario.group == group)
            turns.append(self._transmit(replace(exchange, schedule=schedule, turn=group), memory))
        sums = [turn.sums[group] for group, turn in enumerate(turns)]
        predicted_mse = np.array([turn.predicted_mse[group] for group, turn in enumerate(turns)])
        return Reception.of_parts(turns, sums, predicted_mse)

    def _transmit(self, exchange: Exchange, memory: JobMemory) -> Reception:
        """Let the scheduled devices send at the same time, over the scheme's link."""
        scheme = self.scenario.scheme
        if not scheme.has_radio:
            return _error_free(exchange)
        if not scheme.has_reports and exchange.schedule.present.any():
            # The server listens even if every device has dropped out, since nobody tells it so.
            listen = unreported_link if scheme.has_control_symbols else fsk_link
            return listen(exchange, self._sounding(exchange), memory)
        if not exchange.entries[exchange.schedule.chosen].any():
            return Reception.silence(exchange)
        link = LINKS[scheme.access or scheme.modulation]
        return link(exchange, self._sounding(exchange), memory)

    def _sounding(self, exchange: Exchange) -> Sounding:
        """Return the scheduled devices' pilots and statistics, which are kept while the same are chosen."""
        devices = np.flatnonzero(exchange.schedule.chosen)
        key = exchange.turn, exchange.subgroup
        if key not in self._soundings or not np.array_equal(self._soundings[key].devices, devices):
            self._soundings[key] = Sounding(self.scenario, devices, self.fronthaul, *key)
        return self._soundings[key]

    def _complete_ledger(self, exchange: Exchange, transmitted: Ledger, memory: JobMemory) -> Ledger:
        """Put what came before the data in front of the link's ledger, and settle the weights."""
        scenario = self.scenario
        schedule = exchange.schedule
        reports = exchange.reports
        has_upload = reports.weight > 0

        # The link marks who has sent. A device whose entries are all equal has sent them as its mean.
        status = np.where(scenario.has_link, Status.NOT_SCHEDULED, Status.NO_LINK)
        status[schedule.present] = Status.DROPPED
        status[has_upload] = Status.SILENCED
        if scenario.scheme.has_reports:
            status[has_upload & (reports.target == 0)] = Status.SENT

        # The broadcast, the scheduler's probes and the reports come first. Every group waits for the probes.
        is_active = np.bincount(scenario.group, schedule.present | schedule.probed) > 0
        announced = np.zeros(len(status)) if schedule.announced is None else schedule.announced
        before_data = replace(
            Ledger.empty(scenario.group),
            status=status,
            pilot_energy=schedule.probed * from_db(scenario.pilot_radio.pilot_power_dbm),
            reported_scalars=reports.scalars,
            channel_uses=np.full(len(scenario.groups), float(schedule.probed.sum())),
            downlink_scalars=np.where(is_active, exchange.downlink_scalars, 0.0),
            feedback_scalars=np.bincount(scenario.group, announced).astype(float),
        )
        if self._side_channel:
            before_data = before_data.followed_by(self._side_channel.send_reports(exchange, memory))
        ledger = before_data.waited_for(scenario.radio).followed_by(transmitted.waited_for(scenario.radio))

        weight = reports.weight
        if scenario.scheme.averages_senders or not scenario.scheme.has_reports:
            weight = shares(weight * (ledger.status == Status.SENT), scenario.group)
        return replace(ledger, weight=weight, privacy_loss=privacy_loss(memory, len(weight)))

    def error_free_sum(self, exchange: Exchange, group: int) -> Vector:
        """Return the sum that `receive` would give a group with no channel, to measure its error against."""
        if self.scenario.scheme.subgroups == 1:
            return exchange.exact_sum(group)
        parts = subgroups.split(exchange, self.scenario)
        sums = [(part, part.exact_sum(group)) for part in parts if len(part.reports.devices_of(group))]
        return subgroups.median_sum(exchange, sums, group, self.scenario.scheme)

    def _warn_of_designs(self, exchange: Exchange, reception: Reception) -> None:
        scheme = self.scenario.scheme
        for design in reception.designs:
            if warning := stopped_too_soon(design, scheme):
                self.warn_once("stopped too soon", f"Round {exchange.server_round}: {warning}")
        loses_weight = "solver" in scheme.own_code and not scheme.unbiased
        if loses_weight and (reception.ledger.status == Status.SILENCED).any():
            self.warn_once(
                "silenced",
                f"Round {exchange.server_round}: The solver gives some devices no power, and their weight is "
                "lost from the average. To leave devices out, use the key scheduler, or set unbiased.",
            )

    def _warn_of_loud_symbols(self, exchange: Exchange) -> None:
        """Raw symbols should have unit power. The mean of a few random ones may lie above that by chance."""
        scheme = self.scenario.scheme
        for symbols in exchange.symbols.values() if scheme.has_radio and not scheme.normalise else ():
            power = float(np.mean(np.abs(symbols) ** 2))
            if power > 1 + max(1, 8 / symbols.size**0.5):
                self.warn_once(
                    "loud symbols",
                    f"Round {exchange.server_round}: The symbols have a mean power of {power:.3g}, and with "
                    "normalise false the design takes it to be 1. The devices may exceed their power limit "
                    "by that factor, and are charged for it. Scale the symbols down.",
                )

    def warn_once(self, cause: object, warning: str) -> None:
        """Log a warning, unless one with the same cause has been logged for this uplink."""
        if cause not in self._warned:
            self._warned.add(cause)
            logger.warning("%s", warning)


def _error_free(exchange: Exchange) -> Reception:
    """Return the exact sums, which cost nothing."""
    sums = [exchange.exact_sum(group) for group in range(len(exchange.lengths))]
    status = np.where(exchange.reports.weight > 0, Status.SENT, 0)
    ledger = replace(Ledger.empty(exchange.reports.group), status=status)
    return Reception(sums, np.zeros(len(sums)), ledger)
