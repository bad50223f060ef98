"""The EPANET toolkit's codes for the properties that mpcd uses."""

from enum import IntEnum

LITRES_PER_SECOND = 5
METRES = 2
NO_SETTING = -1e10
REGULATING = 2  # a valve's initial status when it follows its setting


class Count(IntEnum):
    NODES = 0
    SOURCES_AND_TANKS = 1
    LINKS = 2
    PATTERNS = 3
    CONTROLS = 5
    RULES = 6


class NodeKind(IntEnum):
    JUNCTION = 0
    RESERVOIR = 1
    TANK = 2


class LinkKind(IntEnum):
    CHECK_VALVE = 0
    PIPE = 1
    PUMP = 2
    PRV = 3
    PSV = 4
    PBV = 5
    FCV = 6
    TCV = 7
    GPV = 8
    POSITIONAL = 9


class Node(IntEnum):
    ELEVATION = 0
    PATTERN = 2
    EMITTER = 3
    LEVEL = 8
    HEAD = 10
    DIAMETER = 17
    VOLUME_CURVE = 19
    MIN_LEVEL = 20
    MAX_LEVEL = 21
    CAN_OVERFLOW = 26


class Link(IntEnum):
    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINOR_LOSS = 3
    INITIAL_STATUS = 4
    INITIAL_SETTING = 5
    FLOW = 8
    STATUS = 11
    SETTING = 12
    PATTERN = 15
    STATE = 16
    POWER = 18
    HEAD_CURVE = 19
    IN_CONTROL = 23
    LOSS_CURVE = 24
    OPENING_CURVE = 25
    LEAK_AREA = 26
    LEAK_EXPANSION = 27


class LinkState(IntEnum):
    """What `Link.STATE` gives during a run. Lower values are kinds of closed."""

    CLOSED_BY_TANK = 1
    CLOSED = 2
    OPEN = 3


class Time(IntEnum):
    DURATION = 0
    HYDRAULIC_STEP = 1
    QUALITY_STEP = 2
    PATTERN_STEP = 3
    PATTERN_START = 4
    REPORT_STEP = 5
    REPORT_START = 6
    START_CLOCK = 10
    NOW = 11


class Option(IntEnum):
    TRIALS = 0
    ACCURACY = 1
    EMITTER_EXPONENT = 3
    DEMAND_MULTIPLIER = 4
    FLOW_CHANGE = 6
    HEADLOSS_FORMULA = 7
    VISCOSITY = 13
    EXTRA_TRIALS = 14
    DAMPING_LIMIT = 17
    DEFAULT_PATTERN = 23
    EMITTER_BACKFLOW = 24
    PRESSURE_UNITS = 25


class Formula(IntEnum):
    HAZEN_WILLIAMS = 0
    DARCY_WEISBACH = 1
    CHEZY_MANNING = 2
