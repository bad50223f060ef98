"""From a site and its conditions to a plan that EPANET has checked."""
