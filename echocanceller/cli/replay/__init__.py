"""`echocanceller replay`"""
