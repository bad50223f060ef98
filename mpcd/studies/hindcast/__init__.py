"""Run the estimator, the margins and the alarms over recorded data, with no look ahead."""
