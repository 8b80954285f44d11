"""The paper and nothing else: bounds, margin maxima, λ schedules, Algorithm 1 and Eq. 4."""
