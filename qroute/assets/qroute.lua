-- Wireshark dissector for the QROUTE header, its port stack and link probes.
-- `qroute dissector` fills in the sizes and the fields, from the compiled program.
-- Try it with: tshark -X lua_script:qroute.lua -r CAPTURE -V

local qroute = Proto("qroute", "QROUTE overlay")
local probe = Proto("qroute_probe", "QROUTE link probe")

local HEADER_BYTES, STACK_BYTES = $header_bytes, $stack_bytes
local PROTO_ID_AT, HAS_STACK_AT, PORTS_AT = $proto_id_at, $has_stack_at, $ports_at  -- in bits
local PORT_BITS, STACKED_PORTS = 9, 7

-- Each field's first bit, its width, how it is read, and its declaration.
local header = {
$header_fields
}
local stack = {
$stack_fields
}
local port = ProtoField.uint16("qroute.stack.port", "Stacked port")
local probe_header = {
    {7, 9, "unsigned", ProtoField.uint16("qroute_probe.port", "Port")},
    {16, 32, "unsigned", ProtoField.uint32("qroute_probe.tag", "Tag")},
    {48, 32, "unsigned", ProtoField.uint32("qroute_probe.round", "Round")},
    {80, 64, "unsigned", ProtoField.uint64("qroute_probe.sent", "Sent (us)")},
    {336, 32, "unsigned", ProtoField.uint32("qroute_probe.wait", "Wait in the queue (us)")},
    {368, 32, "unsigned", ProtoField.uint32("qroute_probe.longest_wait", "Longest wait (us)")},
    {400, 32, "unsigned", ProtoField.uint32("qroute_probe.sent_frames", "Frames sent")},
    {432, 32, "unsigned", ProtoField.uint32("qroute_probe.paired_bytes", "Paired bytes")},
    {464, 32, "unsigned", ProtoField.uint32("qroute_probe.paired_time", "Their time (us)")},
    {496, 32, "unsigned", ProtoField.uint32("qroute_probe.unspaced_bytes", "Unspaced bytes")},
    {528, 32, "unsigned", ProtoField.uint32("qroute_probe.reverse_frames", "Frames received")},
}

local function declare(layout, fields)
    for _, item in ipairs(layout) do table.insert(fields, item[4]) end
    return fields
end
qroute.fields = declare(stack, declare(header, {port}))
probe.fields = declare(probe_header, {})

-- The bytes that hold some bits.
local function holding(bytes, at, bits)
    local first, last = math.floor(at / 8), math.floor((at + bits - 1) / 8)
    return bytes:range(first, last - first + 1)
end

-- Up to 32 bits are a plain number, and more are a UInt64.
local function unsigned(bytes, at, bits)
    if bits <= 32 then return holding(bytes, at, bits):bitfield(at % 8, bits) end
    return UInt64.new(unsigned(bytes, at + bits - 32, 32), unsigned(bytes, at, bits - 32))
end

local function signed(bytes, at, bits)
    local value = unsigned(bytes, at, bits)
    if bits > 32 then return Int64.new(value):lshift(64 - bits):arshift(64 - bits) end
    return value - unsigned(bytes, at, 1) * math.floor(2 ^ bits)
end

local readers = {unsigned = unsigned, signed = signed}

local function show(tree, bytes, layout)
    for _, item in ipairs(layout) do
        local at, bits, read, field = item[1], item[2], readers[item[3]], item[4]
        if read then
            tree:add(field, holding(bytes, at, bits), read(bytes, at, bits))
        else
            tree:add(field, holding(bytes, at, bits))
        end
    end
end

local function show_stack(tree, bytes)
    for i = 1, STACKED_PORTS do  -- the next port is in the lowest bits
        local at = PORTS_AT + PORT_BITS * (STACKED_PORTS - i)
        local number = unsigned(bytes, at, PORT_BITS)
        if number ~= 0 then tree:add(port, holding(bytes, at, PORT_BITS), number) end
    end
    show(tree, bytes, stack)
end

function qroute.dissector(buffer, info, root)
    if buffer:len() < HEADER_BYTES then return 0 end
    local has_stack = unsigned(buffer(), HAS_STACK_AT, 1) == 1
    local length = HEADER_BYTES + (has_stack and STACK_BYTES or 0)
    if buffer:len() < length then return 0 end
    info.cols.protocol = "QROUTE"
    local tree = root:add(qroute, buffer(0, length))
    show(tree, buffer(), header)
    if has_stack then show_stack(tree, buffer(HEADER_BYTES, STACK_BYTES)) end
    if buffer:len() > length then
        local types = DissectorTable.get("ethertype")
        local inner_type = unsigned(buffer(), PROTO_ID_AT, 16)
        -- Wireshark says so itself if the packet inside is malformed. That is no error of ours.
        pcall(types.try, types, inner_type, buffer(length):tvb(), info, root)
    end
end

function probe.dissector(buffer, info, root)
    if buffer:len() < 70 then return 0 end
    info.cols.protocol = "QROUTE probe"
    show(root:add(probe, buffer()), buffer(), probe_header)
end

DissectorTable.get("ethertype"):add(0x88B5, qroute)
DissectorTable.get("ethertype"):add(0x88B6, probe)
