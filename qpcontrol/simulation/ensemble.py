def simulate_many():
    pass
