"""`pytest --quick`, for `make check`: leave out what needs a server, a browser or a long run."""

from pathlib import Path

TESTS = Path(__file__).parents[1]
SLOW_FIXTURES = {"postgres", "quick_servers", "shared"}
SLOW_PLACES = {
    "servers, or the daemon": (
        "adapters/opcua",
        "adapters/plc/test_acceptance.py",
        "adapters/plc/test_kit.py",
        "daemon/test_faults.py",
        "daemon/test_full_disk.py",
        "daemon/test_overrides.py",
        "daemon/test_service.py",
        "daemon/test_site_lock.py",
        "notify/test_delivery.py",
        "runlog/test_faults.py",
    ),
    "a browser": (
        "console/test_browser.py",
        "console/test_night_shift.py",
        "console/test_overrides_in_a_browser.py",
    ),
    "new processes, or an install": (
        "cli",
        "console/test_server.py",
        "console/test_users.py",
        "deploy",
        "docs/test_paths.py",
        "docs/test_built.py",
        "optimize/test_workers.py",
        "planning/test_full_disk.py",
        "runlog/test_migration.py",
    ),
    "many solves, or simulated days": (
        "config",
        "control/test_cycle.py",
        "control/test_fallbacks.py",
        "control/test_guard.py",
        "control/test_saved_state.py",
        "feedback/test_estimator.py",
        "feedback/test_recovery.py",
        "feedback/test_loop.py",
        "optimize/test_methods.py",
        "planning/test_random_networks.py",
        "planning/test_tanks.py",
        "planning/test_valve_types.py",
        "planning/test_within_steps.py",
        "simulation/test_field.py",
        "stories",
        "studies",
    ),
}
"""Files and folders, by what they need. A single test is left out by `pytest.mark.slow`."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests of `make check`")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes over two seconds, so `--quick` leaves it out")


def pytest_ignore_collect(collection_path, config):
    places = (TESTS / place for group in SLOW_PLACES.values() for place in group)
    return (config.getoption("quick") and collection_path in places) or None


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=list(filter(_is_slow, items)))
        items[:] = [item for item in items if not _is_slow(item)]


def _is_slow(item):
    # A fixture may ask for Postgres by its parameter, and not by name.
    parameters = map(str, item.callspec.params.values()) if hasattr(item, "callspec") else ()
    needs = {*item.fixturenames, *parameters}
    return bool(item.get_closest_marker("slow") or needs & SLOW_FIXTURES)
