"""What to try next: Tune's searcher, trials, and the defender's and attacker's rounds."""
