"""What the strategies that follow a target share: rankings, population models and estimators."""
