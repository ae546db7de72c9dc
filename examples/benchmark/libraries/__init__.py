"""The section on models from other libraries, beside a stock driver."""
