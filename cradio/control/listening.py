from cradio.control.schedule import SensingSchedule as Rota

__all__ = ["Rota"]
