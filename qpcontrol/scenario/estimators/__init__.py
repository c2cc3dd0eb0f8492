"""The types of a policy's `estimator`. Each module is one type, and its class `Settings` an `EstimatorSection`."""
