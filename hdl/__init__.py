"""The gateware, in Amaranth. It takes integers and knows no control theory."""

__all__: list[str] = []
