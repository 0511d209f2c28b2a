"""The analogue link, in which the channel itself adds the devices' symbols up.

This is the system model of Sections II and III of arXiv:2501.17874. Shapes use its letters: K scheduled
devices, G groups, and L sites, which are access points or base stations, with N antennas each.
B coherence blocks are computed at a time, for speed.
"""

from dataclasses import replace

from flower_ota.channel.arrays import AnyArray
from flower_ota.channel.exchange import Exchange, Reception
from flower_ota.channel.link.designer import Designer
from flower_ota.channel.link.frame import BlockBatch, Frame
from flower_ota.channel.link.impairing import ImpairmentChain
from flower_ota.channel.link.tally import Tally
from flower_ota.channel.memory import JobMemory
from flower_ota.channel.receive.antennas import Detector, ReceiveHooks, transmit_per_antenna
from flower_ota.channel.sound.sounding import Sounding
from flower_ota.channel.transmit.transmission import Transmission, transmit_fast


def analogue_link(exchange: Exchange, sounding: Sounding, memory: JobMemory) -> Reception:
    """Let all scheduled devices send at once, and return each group's estimate of Σγν·s.

    Args:
        exchange: The devices' symbols and reports.
        sounding: The scheduled devices, with their pilots and the statistics of their channels.
        memory: What lasts from round to round: the privacy account, the gain feedback and hooks' state.
    """
    frame = Frame(exchange, sounding)  # It puts each symbol into a data slot of a coherence block.
    designer = Designer(exchange, sounding, frame, memory)
    impairments = ImpairmentChain(exchange, sounding, memory)
    tally = Tally(exchange, sounding, frame)
    unannounced = None if exchange.unannounced is None else exchange.unannounced[sounding.devices]

    for blocks in frame.coherence_blocks():
        # The true channels are h ~ CN(0, R). The receiver estimates them from the pilots.
        h_hat = blocks.channels.estimate(blocks.statistics, unannounced)
        # It chooses the coefficients b and the combiners v, so that v_gᴴ·ĥ_k·b_k is close to γ_k·ν_k for the
        # devices of group g, and close to 0 for the others. The level of cooperation decides how.
        design = designer.choose(h_hat, blocks)
        # Device k sends x_k = b_k·s_k.
        transmission = transmit(frame, blocks, design.b, design.v, impairments)
        # Site l receives y_l = Σ_k h_kl·x_k + n_l, and group g's estimate is Σ_l v_glᴴ·y_l.
        sums = propagate_and_combine(transmission, blocks, design.detector, impairments, sounding)
        # The sums are put into their slots, and the energy and the air time into the ledger.
        tally.add(blocks, design, transmission, sums)

    designer.learn_from(tally.device_gains, tally.has_sent)
    return replace(tally.reception(), detections=designer.detections)


def transmit(
    frame: Frame, blocks: BlockBatch, b: AnyArray, v: AnyArray, impairments: ImpairmentChain
) -> Transmission:
    """Describe the signals x = b·s that the senders radiate in some blocks, and all that they will meet.

    The transmission holds b and s apart. Their product is formed only if an impairment needs it.
    """
    senders = blocks.senders
    everyone_sends = len(senders) == b.shape[1]
    transmission = Transmission(
        h=blocks.channels.h if everyone_sends else blocks.channels.h[:, senders],
        b=b[:, senders],
        v=v[:, blocks.groups],
        symbols=[frame.symbols[group][:, blocks.slots] for group in blocks.groups],
        noise_power=blocks.statistics.noise_power,
        level=frame.scheme.level,
        is_complex=frame.is_complex,
        first_slot=blocks.slots.start,
        width=frame.block_slots,
    )
    return impairments.at_transmitters(transmission, senders)


def propagate_and_combine(
    transmission: Transmission,
    blocks: BlockBatch,
    detector: Detector | None,
    impairments: ImpairmentChain,
    sounding: Sounding,
) -> AnyArray:
    """Return vᴴ(Σ_k h_k·x_k + n) for each group that sends in these blocks, (groups, slots).

    The paper keeps the complex number. A model is real, so only the real part is returned here, unless the
    symbols are complex. A `detector` takes the place of the combiners.
    """
    if blocks.channels.variation:
        transmission = blocks.channels.variation.applied_to(transmission, blocks.senders, blocks.noise_rng)
    transmission = impairments.with_interference(transmission, blocks.statistics)
    impair = impairments.at_antennas(blocks.senders)
    if impair or detector or sounding.scenario.radio.transmission == "per-antenna":
        hooks = ReceiveHooks(impair, detector)
        return transmit_per_antenna(transmission, blocks.noise_rng, sounding.fronthaul, hooks)
    # By default nobody needs y. Both steps are linear, so they are fused into (vᴴh·b)·s plus combined noise.
    return transmit_fast(transmission, blocks.noise_rng)
