"""The estimators that Whang (2004) compares with SEL: arrays in, arrays out."""
