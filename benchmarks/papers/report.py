"""A function for each part of README.md, which prints its tables and draws its panels."""

import numpy as np

from benchmarks.papers import (
    doi,
    nakanishi,
    nishiyama,
    ono,
    predictions,
    tanaka,
    tanaka_equations,
    tones,
)
from echocanceller.simulation.speech import load_speech

ORDERS = (1, 2, 3, 4, 8, 16, 32)


def table(title, heads, rows, form=".2f"):
    def cell(value):
        if isinstance(value, tuple | np.ndarray):
            return ", ".join(map(cell, value))
        return format(value, form) if isinstance(value, float) else str(value)

    print(f"\n{title}\n")
    for row in [heads, ["---"] * len(heads), *rows]:
        print("|", " | ".join(map(cell, row)), "|", flush=True)


def db(power):
    return 10 * np.log10(power)


def largest_miss(curve_db, other_db):
    return np.abs(curve_db - other_db).max()


def line_canceller(panels):
    def worst(case, company, *span):
        return tones.attenuations_db(*runs[case, company], 16000, *span).min()

    companies = ("alone", *tones.VOICES, "echo")
    runs = {
        (name, each): tones.through_canceller(case, each)
        for name, case in tones.CASES.items()
        for each in companies
    }
    rows = [
        (case, *((worst(case, each, 2, 3), worst(case, each, 3)) for each in companies))
        for case in tones.CASES
    ]
    table(
        "dB off the least reduced tone: in the third second, and from then on", ("", *companies), rows, ".0f"
    )
    changes = [(voice, tones.stoi_change(load_speech(voice, 16000, 30))) for voice in ("near", "far")]
    table("STOI lost by the bundled voices", ("Voice", "Change"), changes, ".4f")
    speech = load_speech("near", 16000, tones.SECONDS)
    rows = [(name, *tones.stoi_under(case, speech)) for name, case in tones.CASES.items()]
    table("STOI of the man's voice under the tones", ("", "Stage off", "Stage on"), rows, ".3f")

    def arrival(angles, goal):
        return int(np.argmax(np.abs(angles - goal) < 1)) + 1

    zeros = [(f"{pole}°", *nakanishi.converged_zero(pole)) for pole in (35, 45, 60)]
    table("Nakanishi, figure 3", ("Pole", "d", "Equation 18"), zeros, ".4f")
    rows, axes = [], panels("Nakanishi: pole angle", "steps of 2000 samples", "degrees")
    for start in (40, 70, 100):
        angles = nakanishi.one_tone(start)
        rows.append((f"one tone, from {start}°", arrival(angles, 45), angles[-20:].mean(), ""))
        axes.plot(angles, "C0", label="one tone" if start == 40 else None)
    for angles, goal in zip(nakanishi.two_tones().T, (45, 95), strict=True):
        rows.append((f"two tones, {goal}°", arrival(angles, goal), angles[-20:].mean(), ""))
        axes.plot(angles, "C1--", label="two tones" if goal == 45 else None)
    for tone_radius, starts in ((0.999, (0.99, 0.95, 0.9)), (0.9999, (0.999, 0.99, 0.95))):
        ends = tuple(nakanishi.radius_control(tone_radius, start)[-100:].mean() for start in starts)
        rows.append((f"radius, R = {tone_radius}; best r, dB", nakanishi.best_radius(tone_radius), "", ends))
    axes = panels("Nakanishi: radius under joint control", "steps of 3000 samples", "r")
    for start in (30, 90, 120):
        angles, radii, error_db = nakanishi.joint_control(start)
        rows.append(
            (
                f"joint, from {start}°",
                arrival(angles, 45),
                angles[-50:].mean(),
                (radii[-50:].mean(), error_db),
            )
        )
        axes.plot(radii, label=f"from {start}°")
    axes.axhline(nakanishi.best_radius(0.999)[0], color="k", linestyle=":", label="theory's best")
    table("Nakanishi, pole control", ("", "Steps to within 1°", "Angle", "Radius, dB"), rows, ".3f")


def affine_projection(panels):
    steady_axes = panels("Tanaka: steady error (dots: predict's model)", "order", "dB")
    curve_axes = panels("Tanaka: order 3 (dots: predict's model)", "samples", "dB")
    papers, ours = [], []
    for colour, name in enumerate([*tanaka.INPUTS, *tanaka.VOICES]):
        misses = []
        for passage_s in tanaka.PASSAGES_S if name in tanaka.VOICES else (0,):
            steady = np.array([tanaka.steady_errors(name, order, passage_s) for order in ORDERS]).T
            curves = [tanaka.learning_curves(name, order, passage_s=passage_s) for order in ORDERS]
            curve_misses = [largest_miss(*curve[1:]) for curve in curves]
            by_48 = tanaka_equations.equation_48(name, max(ORDERS), passage_s)[np.array(ORDERS) - 1]
            by_37 = tanaka_equations.equation_37(name, tanaka.paper_order(name), passage_s=passage_s)
            misses.append((largest_miss(steady[0], by_48), largest_miss(*by_37[1:]), largest_miss(*steady),
                           max(curve_misses[:3]), max(curve_misses)))  # fmt: skip
            if passage_s == 0:
                steady_axes.semilogx(
                    ORDERS, steady[0], f"C{colour}", ORDERS, steady[1], f"C{colour}.", base=2
                )
                samples, simulated, model = curves[2]
                curve_axes.plot(samples, simulated, f"C{colour}", label=name)
                curve_axes.plot(samples[::10], model[::10], f"C{colour}.")
        by_passage = np.transpose(misses)
        papers.append((name, *by_passage[:2]))
        ours.append((name, *by_passage[2:]))
    table("Tanaka's equations: largest miss in dB, for each passage", ("Input", "48", "37"), papers, ".1f")
    heads = ("Input", "Steady", "Curve, orders 1 to 3", "Curve, orders 1 to 32")
    table("predict's model: largest miss in dB, for each passage", heads, ours, ".1f")

    rows, axes = [], panels("Tanaka: figure 7 (dashed: equation 38)", "samples", "dB")
    for colour, name in enumerate(tanaka.INPUTS):
        samples, simulated, composed = tanaka_equations.equation_38(name, tanaka.paper_order(name))
        axes.plot(samples, simulated, f"C{colour}", label=name)
        axes.plot(samples, composed, f"C{colour}--")
        at_32 = tanaka_equations.equation_38(name, 32, trials=5)
        rows.append((name, largest_miss(simulated, composed), largest_miss(*at_32[1:])))
    table("Tanaka, equation 38: largest miss in dB", ("Input", "Figure 7", "Order 32"), rows, ".1f")


def equivalent_model(panels):
    best = ono.theory()
    bands, phases, filters = ono.simulation(1000)
    rows = []
    for name, paper, theory, adapting, found, frozen in zip(
        ("band", "phase"),
        (ono.TABLE_3_DB, ono.TABLE_4_DB),
        (best.least_errors, best.output_errors),
        ono.with_excess_error(best),
        (bands, phases),
        ono.simulation(1000, frozen=filters),
        strict=False,
    ):
        still, moving = (db(curves[:, ono.SETTLED].mean(axis=1)) for curves in (frozen, found))
        columns = zip(paper, db(theory), still, db(adapting), moving, strict=True)
        rows += [(f"{name} {i}", *row) for i, row in enumerate(columns)]
    heads = ("", "Paper", "Least error", "NLMS's mean filter", "With excess error", "NLMS")
    table("Ono, tables 3 and 4, in dB", heads, rows)
    print(
        f"\nTable 2: largest tap {np.abs(filters).max():.3f}, miss {np.abs(best.filters - filters).max():.3f}"
    )
    axes = panels("Ono: each band's error (dotted: model)", "iterations", "dB")
    for band, curve in enumerate(bands):
        axes.plot(db(curve)[24:], f"C{band}")
        axes.axhline(db(ono.with_excess_error(best)[0][band]), color=f"C{band}", linestyle=":")


def predict(_panels):
    rows = []
    for settings in ({}, {"filter.tail_ms": 64}, {"filter_bank.low_latency": True}):
        runs = [
            predictions.predicted_and_measured("subband", settings, white=white) for white in (True, False)
        ]
        rows.append((settings, *((said["best_erle_db"], late) for said, _, late in runs)))
    table("The subband filter's ERLE in dB: predicted, measured", ("", "White noise", "Speech"), rows, ".1f")
    rows = []
    for preset, settings in (("nlms", {}), ("nlms", {"filter.nlms.step": 0.1}), ("affine-projection", {})):
        said, curve, _ = predictions.predicted_and_measured(preset, settings)
        pairs = [(said["erle_by_second_db"][second - 1], curve[second - 1]) for second in (2, 5, 10, 20)]
        rows.append((f"{preset} {settings}", *pairs, said["steady_erle_db"]))
    table("ERLE on speech in dB: predicted, measured", ("Second", 2, 5, 10, 20, "Settles at"), rows, ".0f")


def filter_design(panels):
    axes = panels("Doi: tables 2.1 to 2.3 (dots: paper)", "stopband bound", "squared error, %")
    for name, paper, design in (
        ("2.1", doi.TABLE_2_1, doi.complex_low_pass),
        ("2.2", doi.TABLE_2_2, doi.diamond),
        ("2.3", doi.TABLE_2_3, lambda bound: doi.diamond(bound, fixed_edge=True)),
    ):
        ours = [design(bound)[0] for bound in paper]
        table(
            f"Doi, table {name}", ("Bound", *map(str, paper)), [("Paper", *paper.values()), ("Ours", *ours)]
        )
        axes.plot(list(paper), ours, label=f"table {name}")
        axes.plot(list(paper), list(paper.values()), "k.")
    heads = ("", "Paper", "Ours")
    table(
        "Doi, tables 3.1 and 3.2",
        heads,
        [(key, row, doi.recursive(*key)) for key, row in doi.TABLES_3.items()],
    )
    table(
        "Doi, tables 4.1 and 4.2",
        heads,
        [(m, row, doi.balanced(m)) for m, row in doi.TABLES_4.items()],
        ".4f",
    )
    table(
        "Doi, chapter 5, by whether reduced",
        heads,
        [(r, e, doi.adaptive(r)) for r, e in doi.EXAMPLES_5.items()],
    )


def fast_hinf(panels):
    rows = [(gamma, *nishiyama.fast_against_riccati(gamma)) for gamma in (2.0, 1e5)]
    table("Nishiyama, figure 8", ("γ", "From the Riccati form", "From the path"), rows, ".0e")
    gammas = (10.0, 100.0, 1e3, 1e5)
    table(
        "Distance from the Kalman filter",
        ("γ", *gammas),
        [("", *map(nishiyama.distance_from_kalman, gammas))],
        ".0e",
    )
    curves, axes = nishiyama.tracking(), panels("Nishiyama: the path changes at step 100", "steps", "dB")
    steps = (99, 130, 150, 160, 299)
    table(
        "Figures 10 and 11, in dB",
        ("Step", *steps),
        [(name, *c[list(steps)]) for name, c in curves.items()],
        ".0f",
    )
    for name, curve in curves.items():
        axes.plot(curve, label=name)
    axes.set_ylim(-42, 12)
    rows, axes = [], panels("Nishiyama: cost (dots: paper)", "taps", "time over that of 48 taps")
    for form, paper in (
        (nishiyama.fast, nishiyama.FAST_SECONDS),
        (nishiyama.riccati, nishiyama.RICCATI_SECONDS),
    ):
        times = np.array([nishiyama.microseconds_a_step(form, taps) for taps in paper])
        rows += [
            (f"{form.__name__}, paper, s", *paper.values()),
            (f"{form.__name__}, ours, µs a step", *times),
        ]
        axes.plot(list(paper), times / times[0], label=form.__name__)
        axes.plot(list(paper), np.array(list(paper.values())) / paper[48], "k.")
    table("Figures 9 and 13", ("Taps", *nishiyama.FAST_SECONDS), rows, ".1f")
    tails = (32, 64, 128, 256)
    times = map(nishiyama.canceller_microseconds_a_sample, tails)
    table(
        "The whole canceller with fast-hinf",
        ("Taps", *(16 * tail for tail in tails)),
        [("µs a sample", *times)],
        ".1f",
    )


def fast_hinf_stability(_panels):
    taps = nishiyama.CANCELLER_TAPS
    rows = [
        (
            f"{gamma:.0f}",
            f"{gamma**2 / taps:.3g} N",
            *(nishiyama.stability(gamma, each) for each in nishiyama.INPUTS),
        )
        for gamma in (2.0, *np.sqrt(taps * np.array([0.5, 1, 2, 3, 5, 10, 20])))
    ]
    table("fast-hinf: restarts in 16 s, and ERLE in dB", ("γ", "γ²", *nishiyama.INPUTS), rows, ".1f")


PARTS = (
    line_canceller,
    affine_projection,
    equivalent_model,
    predict,
    filter_design,
    fast_hinf,
    fast_hinf_stability,
)
