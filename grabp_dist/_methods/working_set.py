class WorkingSet: pass
class Nearest: pass
