<?xml version="1.0" encoding="UTF-8"?>
<!-- For one machine: shared memory only, so no network port is opened. The default segment holds less than one colour image. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>images_in_memory</transport_id>
      <type>SHM</type>
      <segment_size>32000000</segment_size>
      <port_queue_capacity>2048</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="binocular_ego_local" is_default_profile="true">
    <rtps>
      <!-- A killed process can cost its successor's first announcements. By default the next would come 3 s later. -->
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>300000000</nanosec></leaseAnnouncement>
        </discovery_config>
      </builtin>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>images_in_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
