"""What serves only `VRHalpernCurvature`: the metric from the Jacobian, resolvents in it, and one step."""
