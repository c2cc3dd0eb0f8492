def obstacle(loop):
    return "todo"


def run_compiled(loop, x):
    return None
