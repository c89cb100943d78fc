"""Published experiments, rerun through the engine. Each module is one study; see experiments/study.py."""
