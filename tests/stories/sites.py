"""A small random network and its site. To add equipment, add a function to `_PARTS`."""

from collections import defaultdict
from dataclasses import dataclass, field
from random import Random

from mpcd.model.site_model import load_model
from mpcd.site.load import site_from_table

_HOMES = (0.5, 0.4, 0.6, 1.5, 1.4, 1.1, 1.1, 1.0, 1.3, 1.4, 1.0, 0.7)  # each for two hours
_LEARNING_SHARE = 0.1  # of sites, since the estimator takes most of the time where it is on
_EQUIPPED_SHARE = 0.15  # of sites, for each kind of equipment


@dataclass
class Layout:
    """What the checker knows about a site, with no help from mpcd."""

    tick_minutes: int
    table: dict
    """The site file."""
    rows: dict = field(default_factory=lambda: defaultdict(list))
    """The INP file's, by section."""
    own_m: dict = field(default_factory=dict)
    """By PCV, the model's setting."""
    feeders: dict = field(default_factory=dict)
    """By logger."""
    customers: list = field(default_factory=list)
    loop_pipes: list = field(default_factory=list)
    """Those that can be shut and leave every junction a supply."""
    weak: tuple = ()
    fallback_m: dict = field(default_factory=dict)
    """By PCV, the PLC's own profile for each hour of the day."""
    has_fallback_tags: bool = False
    stamps_on_change: bool = False
    has_standby: bool = False
    start_hour: int = 0
    pumps: list = field(default_factory=list)
    boundary_valves: list = field(default_factory=list)
    metered_only: list = field(default_factory=list)
    """The equipment that the server has no tags for."""

    def model(self):
        inp = "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in self.rows.items())
        return load_model(site_from_table(self.table), f"{inp}[END]\n")

    def valve(self, link):
        return next(valve for valve in self.table["pcv"] if valve["link"] == link)


def random_layout(seed):
    random = Random(f"site {seed}")
    tick = random.choice((5, 10, 10, 15, 15))
    step = random.choice((60, 120, 120))
    table = {
        "name": "story",
        "network": {"inp": "story.inp"},
        "horizon": {"steps": 3, "step_minutes": step},
        "limits": {"min_pressure_m": 15, "pressure_margin_m": 2},
        "control": {
            "mode": "control",
            "interval_minutes": step,
            "handover": random.choice(("schedule", "schedule", "scalar")),
            "takeover": "immediate",
            "heartbeat_s": 60 * tick,
            "retry_minutes": 30,
        },
        "feedback": {"enabled": random.random() < _LEARNING_SHARE},
        "solver": {"workers": 1, "cleaning_starts": 1},
        "simulation": {
            "seed": seed,
            "pressure_noise_m": random.choice((0, 0.03)),
            "roughness_error": 0.03,
            "report_minutes": random.choice((0, 15, 30)),
        },
        **{key: [] for key in ("pcv", "afv", "zone", "logger", "meter")},
    }
    layout = Layout(tick, table, start_hour=random.randrange(0, 24, 2))
    layout.rows["OPTIONS"] += ["Units LPS", "Headloss H-W"]
    layout.rows["TIMES"] += ["Duration 24:00", "Hydraulic Timestep 1:00", "Pattern Timestep 2:00"]
    layout.rows["PATTERNS"].append("HOMES " + " ".join(map(str, _HOMES)))
    for part in _PARTS:
        # Each has its own stream, so that a new part leaves the others as they were.
        part(layout, Random(f"{part.__name__} {seed}"))
    return layout


def _zones(layout, random):
    """One zone with one or two inlets, and perhaps a second, beside it or fed through it."""
    layout.rows["RESERVOIRS"].append("SOURCE 95")
    layout.rows["JUNCTIONS"].append("MAIN 20 0")
    layout.rows["PIPES"].append("TRUNK SOURCE MAIN 300 300 120")
    shape = random.choice(("one", "two inlets", "side by side", "in series"))
    _zone(layout, random, "A", "MAIN", 20, ())
    if shape == "two inlets":
        layout.rows["JUNCTIONS"].append("A9 20 0")
        layout.rows["PIPES"].append("A9-A2 A9 A2 900 100 110")
        _valve(layout, random, "VC", "MAIN", "A9")
        layout.feeders = dict.fromkeys(layout.feeders, ("VA", "VC"))
    elif shape != "one":
        inlet, upstream = ("MAIN", ()) if shape == "side by side" else ("A1", ("VA",))
        _zone(layout, random, "B", inlet, 4, upstream)


def _zone(layout, random, zone, inlet, ground_m, upstream):
    names = [f"{zone}{k}" for k in range(4)]
    layout.rows["JUNCTIONS"].append(f"{names[0]} {ground_m} 0")
    for name, rise_m in zip(names[1:], (0, 3, 6), strict=True):
        height, demand = ground_m + rise_m + random.uniform(0, 1), random.uniform(1, 2)
        layout.rows["JUNCTIONS"].append(f"{name} {height:.1f} {demand:.1f} HOMES")
    for first, second, size in ((0, 1, 125), (1, 2, 100), (2, 3, 80), (1, 3, 80)):
        pipe = f"{names[first]}-{names[second]}"
        length = random.randrange(200, 500)
        layout.rows["PIPES"].append(f"{pipe} {names[first]} {names[second]} {length} {size} 110")
        layout.loop_pipes += [pipe] * (first > 0)
    _valve(layout, random, f"V{zone}", inlet, names[0])
    layout.customers += names[1:]
    layout.table["zone"].append({"name": zone, "junctions": [f"{zone}*"]})
    for name in names[-random.choice((1, 1, 2)) :]:
        layout.table["logger"].append({"junction": name})
        layout.feeders[name] = (*upstream, f"V{zone}")


def _valve(layout, random, link, inlet, outlet):
    own_m = layout.own_m[link] = float(random.randrange(32, 42))
    layout.rows["VALVES"].append(f"{link} {inlet} {outlet} 150 PRV {own_m} 0")
    valve = {"link": link, "outlet": outlet, "resolution_m": random.choice((0.001, 0.1, 0.5))}
    if random.random() < 0.5:
        valve |= {"min_setpoint_m": 10, "max_setpoint_m": own_m + random.choice((0, 3, 12))}
    if random.random() < 0.6:
        valve["max_move_m"] = random.choice((4, 8))
    layout.table["pcv"].append(valve)
    layout.table["meter"].append({"link": link})


def _fallback(layout, random):
    """The PLC's own profile: the model's settings, over them, under them, or a time table."""
    kind = random.choice(("model", "higher", "lower", "table", "table"))
    for link, own_m in layout.own_m.items():
        highest_m = layout.valve(link).get("max_setpoint_m", own_m + 2)
        layout.fallback_m[link] = {
            "model": [own_m] * 24,
            "higher": [min(own_m + 2, highest_m)] * 24,
            "lower": [own_m - 5] * 24,
            "table": [23 + 2 * _HOMES[hour // 2] for hour in range(24)],
        }[kind]
    told = random.choice(("by a tag", "by the site file", "not at all", "not at all"))
    layout.has_fallback_tags = told == "by a tag"
    for link, hourly_m in layout.fallback_m.items() if told == "by the site file" else ():
        layout.valve(link)["fallback_m"] = hourly_m


def _weak_customer(layout, random):
    """One on a hill, who is short even with no control, and has a logger."""
    if random.random() < 0.2:
        height_m = 20 + max(layout.own_m[link] for link in layout.feeders["A3"]) - 12
        layout.rows["JUNCTIONS"].append(f"AW {height_m} 0.1 HOMES")
        layout.rows["PIPES"].append("A0-AW A0 AW 50 100 110")
        layout.table["limits"]["override"] = [{"junctions": ["AW"], "no_worse": True}]
        layout.table["logger"].append({"junction": "AW"})
        layout.feeders["AW"], layout.weak = layout.feeders["A3"], ("AW",)


def _flushing(layout, random):
    if random.random() < 0.2:
        layout.table["afv"].append({"node": "A3", "max_flow_l_s": 2})
        layout.table["cleaning"] = {"window": ["6:00", "8:00"]}


def _limits(layout, random):
    if random.random() < 0.15:
        layout.table["limits"]["max_range_m"] = 12
    if random.random() < 0.15:
        layout.table["control"]["may_relax"] = ["max_range_m"]


def _well(layout, random):
    """A pump that always runs, and feeds the far end of the first zone."""
    if random.random() < _EQUIPPED_SHARE:
        layout.rows["RESERVOIRS"].append("AQUIFER -40")
        layout.rows["CURVES"].append("DEEP 0.6 110")
        layout.rows["PUMPS"].append("WELL AQUIFER A3 HEAD DEEP")
        _follow(layout, random, "pump", "WELL")


def _hill(layout, random):
    """A booster that draws on the first zone, and fills a tank by its level or by the clock."""
    if random.random() < _EQUIPPED_SHARE:
        layout.rows["JUNCTIONS"] += ["LIFT 20 0", "HILL 55 0.5 HOMES"]
        layout.rows["TANKS"].append(f"TOWER 80 {random.uniform(3.2, 4.3):.1f} 0 6 5 0")
        layout.rows["PIPES"] += ["RISE LIFT TOWER 400 100 120", "DOWN TOWER HILL 200 100 120"]
        layout.rows["CURVES"].append("STEEP 1.2 60")
        layout.rows["PUMPS"].append("BOOSTER A2 LIFT HEAD STEEP")
        on, off = random.choice(
            (
                ("IF NODE TOWER BELOW 3", "IF NODE TOWER ABOVE 4.5"),
                ("AT CLOCKTIME 10:20 PM", "AT CLOCKTIME 6:40 AM"),
            )
        )
        layout.rows["CONTROLS"] += [f"LINK BOOSTER OPEN {on}", f"LINK BOOSTER CLOSED {off}"]
        layout.table["tank"] = [{"node": "TOWER"}]
        layout.table["zone"].append({"name": "hill", "junctions": ["HILL"]})
        layout.table["meter"].append({"link": "DOWN"})
        _follow(layout, random, "pump", "BOOSTER")


def _boundary(layout, random):
    """A throttled valve that others move, from the trunk main into the first zone."""
    if random.random() < _EQUIPPED_SHARE:
        layout.rows["VALVES"].append("GATE MAIN A2 50 TCV 8000 0")
        _follow(layout, random, "valve", "GATE")


def _follow(layout, random, table, link):
    layout.table.setdefault(table, []).append({"link": link})
    layout.table["meter"].append({"link": link})
    (layout.pumps if table == "pump" else layout.boundary_valves).append(link)
    layout.metered_only += [link] * (random.random() < 0.4)


def _hosts_and_server(layout, random):
    layout.has_standby = random.random() < 0.4
    layout.stamps_on_change = random.random() < 0.4


_PARTS = (_zones, _fallback, _weak_customer, _flushing, _limits, _hosts_and_server)
_PARTS += (_well, _hill, _boundary)
