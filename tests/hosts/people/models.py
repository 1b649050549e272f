import uuid

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.contrib.auth.models import PermissionsMixin
from django.db import models
from oauth2_provider.models import AbstractApplication, AbstractGrant


class Person(AbstractBaseUser, PermissionsMixin):
    """A UUID for a key, no user name, and is_active as a property."""

    uuid = models.UUIDField(primary_key=True, default=uuid.uuid4)
    email = models.EmailField(unique=True)
    left_on = models.DateField(null=True)
    is_staff = models.BooleanField(default=False)

    USERNAME_FIELD = "email"
    objects = BaseUserManager()

    @property
    def is_active(self):
        return self.left_on is None


class Application(AbstractApplication):
    pass


class Grant(AbstractGrant):
    pass


class Employee(Person):
    """A child whose `pk` is not the user's key."""

    number = models.IntegerField(primary_key=True)
