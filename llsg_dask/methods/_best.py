from llsg_dask.methods._paco import PACO


class Best(PACO):
    _name = "best"
