"""Private: S/N, candidates, false alarms, fake companions and ROC statistics."""
