"""The whole structural nested mean model: lags, a final outcome, arms, doses and a log link."""
