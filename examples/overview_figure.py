"""Draw the README's picture from a simulated blood-pressure cohort: python examples/overview_figure.py [FILE]"""

import sys
from pathlib import Path

import polars as pl
from matplotlib.figure import Figure

import jmh_polars as jmh

LABELS = {"sbp": "Systolic pressure (mmHg)", "years": "Years since entry", 1: "Heart failure", 2: "Death"}
READINGS = {
    "Blood pressure: steady": [143.0, 147.0, 144.0, 146.0],
    "Same mean, but erratic": [128.0, 171.0, 119.0, 162.0],
}


def draw(path: Path) -> None:
    model = jmh.JointModel(
        mean="sbp ~ age + sex + bs(years, degree=2, boundary_knots=[0, 18]) + (years | id)",
        variance="~ age + sex + years + (1 | id)",
        hazard="Surv(exit, cause) ~ age + sex + smoker",
        time="years",
    )
    fit = model.fit(*jmh.simulate(6743, "blood_pressure", seed=1))
    person = pl.DataFrame({"id": 1, "age": 68, "sex": "Male", "smoker": 0})

    figure = Figure(figsize=(12, 3.7), layout="constrained")
    *histories, risks = figure.subplots(1, 3)
    histories[1].sharey(histories[0])
    times = [step / 4 for step in range(61)]
    for panel, (name, values), colour, dash in zip(
        histories, READINGS.items(), ("#0072B2", "#D55E00"), ("-", "--"), strict=True
    ):
        readings = pl.DataFrame({"id": 1, "years": [0.0, 1.5, 3.0, 5.0], "sbp": values})
        band = fit.forecast(readings, person, landmark=5, times=times)
        panel.fill_between(times, band["low"], band["high"], color=colour, alpha=0.16, linewidth=0, label="95% band")
        panel.plot(times, band["mean"], dash, color=colour, label="Own mean")
        panel.plot(readings["years"], values, "o", color="black", label="Measured")
        panel.axvline(5, color="grey", linestyle=":")
        panel.set(xlabel=LABELS["years"], ylabel=LABELS["sbp"], ylim=(90, 220))
        panel.set_title(name, loc="left", weight="bold")

        risk = fit.predict(readings, person, landmark=5, horizons=times[20:])
        for cause in ("1", "2"):
            own = risk.filter(cause=cause)
            risks.plot(own["horizon"], 100 * own["risk"], dash, color=colour)
            text = f" {LABELS[int(cause)]}, {name.split()[-1]}"
            risks.annotate(text, (15, 100 * own["risk"][-1]), color=colour, va="center", annotation_clip=False)
    histories[0].legend(loc="upper right", frameon=False, fontsize=9, borderaxespad=0)
    risks.set(xlabel=LABELS["years"], ylabel="Predicted risk (%)", xlim=(5, 15), ylim=(0, None))
    risks.set_title("Their competing risks", loc="left", weight="bold")
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Two men, 68 at entry, under a model fitted to a simulated cohort", size=9, color="#444444")
    figure.savefig(path, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    draw(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/images/overview.png")
