"""VRHalpern with neither `lr` nor `lipschitz`: our extension of Algorithm 1, which measures what it needs."""
