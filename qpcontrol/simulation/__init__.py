"""The closed loop: plant, sensor, estimator, policy and actuator, for one run or for many."""
