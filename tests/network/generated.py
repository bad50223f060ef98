"""Random networks that hold every kind of element."""

import numpy as np

FORMULAS = {"H-W": (90, 140), "D-W": (0.05, 1.5), "C-M": (0.009, 0.015)}
CURVES = """
[CURVES]
ONE 12 25
THREE 0 32
THREE 10 27
THREE 25 10
MANY 0 30
MANY 5 29
MANY 15 22
MANY 30 5
LOSS 0 0
LOSS 5 1
LOSS 30 14
OPENING 25 10
OPENING 75 60
"""


def network(seed, formula="H-W", pressure_driven=False, tank=True):
    """A looped core with a reservoir. Each special link feeds a branch, which loops back by a
    narrow pipe, so that its state matters and every junction keeps a supply."""
    random = np.random.default_rng(seed)
    between = random.uniform
    junctions, pipes, pumps, valves, emitters, leaks = [], [], [], [], [], []

    def junction(name, demand=True):
        base = between(0.2, 1.5) if demand else 0
        junctions.append(f"{name} {between(5, 25):.2f} {base:.3f} DAY")
        if demand and random.random() < 0.2:
            emitters.append(f"{name} {between(0.01, 0.1):.3f}")

    def pipe(first, second, diameter, status="Open"):
        name = f"P{len(pipes)}"
        shape = f"{between(100, 600):.0f} {diameter} {between(*FORMULAS[formula]):.4f}"
        pipes.append(f"{name} {first} {second} {shape} {random.choice([0, 0, 4])} {status}")
        if random.random() < 0.2:
            leaks.append(f"{name} {between(0, 2):.2f} {between(0, 0.03):.3f}")

    core = [f"C{k}" for k in range(6)]
    for k, name in enumerate(core):
        junction(name)
        pipe(core[k - 1], name, 250)
    pipe("SOURCE", "C0", 350)
    pipe("C1", "C4", 100, "CV")
    pipe("C2", "C5", 100, "Closed")
    specials = [
        (valves, f"100 PRV {between(20, 75):.1f} 2"),
        (valves, f"100 PSV {between(40, 75):.1f} 1"),
        (valves, f"100 FCV {between(0.2, 4):.2f} 1"),
        (valves, f"100 TCV {between(1, 500):.0f} 0"),
        (valves, f"100 PBV {between(1, 6):.1f} 1"),
        (valves, "100 GPV LOSS 0"),
        (valves, f"100 PCV {between(10, 95):.0f} 3 {random.choice(['', 'OPENING'])}"),
        *(
            (pumps, f"HEAD {curve} SPEED {between(0.7, 1.1):.2f}")
            for curve in ("ONE", "THREE", "MANY")
        ),
        (pumps, f"POWER {between(0.5, 2):.2f}"),
    ]
    for k, (section, properties) in enumerate(specials):
        inlet, outlet, far = f"I{k}", f"O{k}", f"F{k}"
        junction(inlet, demand=False)
        junction(outlet, demand=False)
        junction(far)
        pipe(random.choice(core), inlet, 150)
        section.append(f"S{k} {inlet} {outlet} {properties}")
        pipe(outlet, far, 100)
        pipe(far, random.choice(core), 50)
    if tank:
        pipe("F8", "TANK", 80)
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": [f"SOURCE {between(70, 85):.1f} LEVEL"],
        "TANKS": ["TANK 78 3 0.5 6 6 0"] * tank,
        "PIPES": pipes,
        "PUMPS": pumps,
        "VALVES": valves,
        "EMITTERS": emitters,
        "LEAKAGE": leaks,
        "PATTERNS": ["DAY 0.3 0.8 1.9 1.2 1.6 0.6", "LEVEL 1 1.02 0.97"],
        "CONTROLS": ["LINK S8 CLOSED IF NODE TANK ABOVE 4", "LINK S8 OPEN IF NODE TANK BELOW 2"]
        * tank,
        "RULES": ["RULE 1\nIF SYSTEM CLOCKTIME >= 3 AM\nTHEN VALVE S3 SETTING IS 40"] * tank,
        "OPTIONS": [
            f"Units LPS\nHeadloss {formula}\nEmitter Exponent {random.choice([0.5, 1.15])}",
            "Demand Model PDA\nMinimum Pressure 30\nRequired Pressure 60" * pressure_driven,
        ],
    }
    return (
        "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in sections.items()) + CURVES
    )
