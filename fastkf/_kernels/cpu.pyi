instructions: str
lanes: int

def runnable_builds() -> list[str]: ...
