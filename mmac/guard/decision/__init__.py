"""From logits and signals to a verdict: scores, thresholds and rules."""
