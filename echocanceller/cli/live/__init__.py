"""`echocanceller live`"""
